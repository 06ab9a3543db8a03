"""Runs from other solvers' files. Each file holds known functions of place and time, in an order of its own."""

import functools
import pickle

import h5py
import meshio
import netCDF4
import numpy as np
import pytest
import scipy.io
import skfem
import torch

import torchpod as tp

T = np.array([0.0, 0.5, 2.0])
SQUARE = skfem.MeshTri.init_tensor(np.linspace(0, 1, 4), np.linspace(0, 0.7, 3))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def fields(points, t):
    """(points, 2). Neither is symmetric, and both lie in every second-order space."""
    x, y = points[:, 0], points[:, 1] if points.shape[1] > 1 else 0
    return np.stack([(1 + t) * x + 3 * y * y + x * y, 5 - t * y + x * x], axis=1)


def model(mesh=SQUARE, degree=1, species="uv", **options):
    return tp.FullModel(tp.ReactionDiffusion(mesh, degree, diffusion=dict.fromkeys(species, 1), **options))


square = functools.cache(model)


def check(fom, run, t=T, atol=1e-12):
    wanted = [fields(fom.nodes.numpy(), s).T[: len(fom.species)] for s in t]
    np.testing.assert_allclose(run.t, t)
    np.testing.assert_allclose(run.states, wanted, rtol=0, atol=atol)


def shuffled(mesh=SQUARE, degree=1, seed=0, unused=0):
    """Points in 3D and VTK's triangles, numbered at random."""
    basis = skfem.Basis(mesh, (skfem.ElementTriP1, skfem.ElementTriP2)[degree - 1]())
    points = np.r_[np.c_[basis.doflocs.T, np.zeros(basis.N)], np.zeros((unused, 3))]
    order = np.random.default_rng(seed).permutation(len(points))
    return points[order], [(("triangle", "triangle6")[degree - 1], np.argsort(order)[basis.element_dofs.T])]


def write_vtu(path, points, cells, t, **options):
    values = fields(points, t)
    values[np.setdiff1d(np.arange(len(points)), cells[0][1])] = np.nan
    data = {"u": values[:, 0], "v": values[:, 1], "U": np.c_[values, 0 * values[:, 0]]}
    meshio.Mesh(points, cells, data, {"c": [np.ones(len(cells[0][1]))]}).write(path, **options)
    return path


def write_pvd(path, entries):
    sets = "".join(f'<DataSet timestep="{t}" part="{part}" file="{name}"/>' for t, part, name in entries)
    path.write_text(f"<VTKFile><Collection>{sets}</Collection></VTKFile>")
    return path


def series(folder, points, cells):
    names = [write_vtu(folder / f"s{k}.vtu", points, cells, t).name for k, t in enumerate(T)]
    return write_pvd(folder / "run.pvd", zip(T, "000", names, strict=True))


def test_a_second_order_series_gives_the_right_model(tmp_path):
    points, cells = shuffled(skfem.MeshTri().refined(3), 2)
    t = np.linspace(0, 1, 11)
    for k, s in enumerate(t):
        u = np.exp(-0.1 * np.pi**2 * s) * np.cos(np.pi * points[:, 0])
        meshio.Mesh(points, cells, {"u": u}).write(tmp_path / f"u_{k}.vtu")
    problem = tp.ReactionDiffusion(tmp_path / "u_0.vtu", diffusion={"u": 0.1}, initial={"u": "cos(pi*x)"})
    fom = tp.FullModel(problem)
    out = tp.reduce(fom, [fom.read_run(tmp_path, t=t)]).solve(t)
    assert float(out.states[-1, 0, fom.nodes.norm(dim=1).argmin()]) == pytest.approx(0.3727, abs=2e-4)
    with pytest.warns(UserWarning, match="read_run"):
        tp.reduce(fom, [tp.Trajectory(t, tp.read_snapshots(tmp_path))])


@pytest.mark.parametrize("variables", [None, "U", {"v": "U:1"}, ["u", "v"]])
@pytest.mark.parametrize("degree", [1, 2])
def test_species_come_by_name_or_by_component(tmp_path, variables, degree):
    pvd, fom = series(tmp_path, *shuffled(degree=degree, unused=9)), square(degree=degree)
    for path in (pvd, tmp_path, tmp_path / "s*.vtu"):
        check(fom, fom.read_run(path, variables=variables))


@pytest.mark.parametrize("index", ["pvd", "pvtu"])
def test_partitions_that_change_from_step_to_step(tmp_path, index):
    entries = []
    for k, t in enumerate(T):
        for part, cells in enumerate(np.split(np.arange(12), [4 + k])):
            piece = shuffled(SQUARE.restrict(cells), seed=k)
            entries.append((t, part, write_vtu(tmp_path / f"s{k}_p{part}.vtu", *piece, t).name))
        pieces = "".join(f'<Piece Source="{name}"/>' for *_, name in entries[-2:])
        (tmp_path / f"s{k}.pvtu").write_text(
            f"<VTKFile><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>"
        )
    path, t = (write_pvd(tmp_path / "a.pvd", entries), None) if index == "pvd" else (tmp_path, T)
    check(square(), square().read_run(path, t=t))


def test_times_inside_vtu_files(tmp_path):
    for k, t in enumerate(T):
        path = write_vtu(tmp_path / f"s{k}.vtu", *shuffled(), t, binary=False)
        time = f'<DataArray type="Float64" Name="TimeValue" NumberOfTuples="1" format="ascii">{t}</DataArray>'
        path.write_text(path.read_text().replace("<Piece", f"<FieldData>{time}</FieldData><Piece"))
    check(square(), square().read_run(tmp_path), atol=1e-10)


@pytest.mark.parametrize("storage", ["XML", "HDF"])
def test_xdmf(tmp_path, monkeypatch, storage):
    monkeypatch.chdir(tmp_path)
    points, cells = shuffled(degree=2, unused=20)
    with meshio.xdmf.TimeSeriesWriter("a.xdmf", storage) as writer:
        writer.write_points_cells(points, cells)
        for t in T:
            values = fields(points, t)
            values[np.setdiff1d(np.arange(len(points)), cells[0][1])] = -1
            writer.write_data(t, {"w": values})
    run = square(degree=2).read_run("a.xdmf")
    monkeypatch.chdir(tmp_path.parent)
    check(square(degree=2), run)


def test_xdmf_in_pieces_with_a_list_of_times(tmp_path):
    def item(values):
        return f'<DataItem Dimensions="{len(values)}">{" ".join(map(str, values))}</DataItem>'

    def piece(points, t):
        geometry = f'<Geometry GeometryType="X_Y">{item(points[:, 0])}{item(points[:, 1])}</Geometry>'
        return f'<Grid>{geometry}<Attribute Name="T">{item(fields(points, t)[:, 0])}</Attribute></Grid>'

    points = shuffled()[0]
    steps = [f'<Grid CollectionType="Spatial">{piece(points[:8], t)}{piece(points[5:], t)}</Grid>' for t in T]
    times = f'<Time TimeType="List">{item(T)}</Time>'
    (tmp_path / "a.xmf").write_text(
        f'<Xdmf><Domain><Grid CollectionType="Temporal">{times}{"".join(steps)}</Grid></Domain></Xdmf>'
    )
    check(square(species="u"), square(species="u").read_run(tmp_path / "a.xmf"))


@pytest.mark.parametrize("names", [("u", "v"), ("w_x", "w_y")])
def test_exodus(tmp_path, names):
    (points, cells), path = shuffled(), tmp_path / "out.e"
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        sizes = {"time_step": None, "num_dim": 2, "nodes": 12, "cells": 12, "corners": 3, "text": 33}
        for name, size in sizes.items():
            file.createDimension(name, size)
        file.createVariable("coord", "f4", ("num_dim", "nodes"))[:] = points[:, :2].T
        file.createVariable("connect1", "i4", ("cells", "corners"))[:] = cells[0][1] + 1
        file["connect1"].elem_type = "TRI3"
        file.createVariable("name_nod_var", "S1", ("num_dim", "text"))[:] = np.array(names, "S33")[
            :, None
        ].view("S1")
        file.createVariable("time_whole", "f8", ("time_step",))[:] = T
        for k in range(2):
            values = [fields(points, t)[:, k] for t in T]
            file.createVariable(f"vals_nod_var{k + 1}", "f8", ("time_step", "nodes"))[:] = values
    check(square(), square().read_run(path))
    np.testing.assert_array_equal(tp.read_snapshots(path, variable=names[1]), values)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="cut short"):
        len(square().read_run(path).states)


def layouts():
    points = shuffled()[0]
    values = np.array([fields(points, t) for t in T])
    x, y = np.linspace(0, 1, 4), np.linspace(0, 0.7, 3)
    grid = np.stack(np.meshgrid(x, y), axis=-1)
    on_grid = np.array([fields(grid.reshape(-1, 2), t).reshape(3, 4, 2) for t in T])
    yield {"points": points, "w": values}
    yield {"coords": points[:, :2].T, "w": values.swapaxes(1, 2), "triangles": SQUARE.t.T}
    yield {"x": points[:, 0], "y": points[:, 1], "v": values[..., 1].T, "u": values[..., 0]}
    yield {"X": grid[..., 0], "Y": grid[..., 1], "U": on_grid[..., 0], "V": on_grid[..., 1]}
    yield {"x": x, "y": y, "w": on_grid}
    yield {"x": x, "y": y, "w": on_grid.transpose(0, 3, 2, 1)}


@pytest.mark.parametrize("arrays", list(layouts()))
@pytest.mark.parametrize("suffix", ["npz", "mat", "h5"])
def test_arrays_with_coordinates(tmp_path, arrays, suffix):
    path, arrays = tmp_path / f"run.{suffix}", {"t": T} | arrays
    if suffix == "h5":
        with h5py.File(path, "w") as file:
            file.update(arrays)
    else:
        np.savez(path, **arrays) if suffix == "npz" else scipy.io.savemat(path, arrays)
    axis = 0 if any(array.shape.count(3) > 1 for name, array in arrays.items() if name in "wU") else None
    run = square().read_run(path, axis=axis)
    check(square(), run[1:], T[1:])
    check(square(), run)


def test_what_an_array_leaves_open_is_refused(tmp_path):
    ticks = np.linspace(0, 1, 4)
    fom = model(skfem.MeshTri.init_tensor(ticks, ticks), species="u")
    for owner, arrays, cause in (
        (fom, {"x": ticks, "y": ticks, "u": np.ones((3, 4, 4))}, "which way the grid lies"),
        (fom, {"u": np.ones((3, 4, 4))}, "grid of shape"),
        (fom, {"x": np.ones(7), "u": np.ones((3, 16))}, "coordinates 'x'.*do not fit"),
        (square(), {"w": np.ones((3, 24))}, "alternate or follow"),
        (square(), {"u": np.ones((3, 12)), "w": np.ones((3, 12))}, "no field for the species 'v'"),
    ):
        np.savez(tmp_path / "a.npz", t=T, **arrays)
        with pytest.raises(ValueError, match=cause):
            owner.read_run(tmp_path / "a.npz")


def test_netcdf_tells_which_way_a_square_grid_lies(tmp_path):
    ticks = np.linspace(0, 1, 3)
    fom = model(skfem.MeshQuad.init_tensor(ticks, ticks), species="u")
    points = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, values in (("x", ticks), ("y", ticks), ("time", T)):
            file.createDimension(name, 3)
            file.createVariable(name, "f8", (name,))[:] = values
        file.createVariable("c", "f8", ("time", "y", "x"))[:] = [
            fields(points, t)[:, 0].reshape(3, 3) for t in T
        ]
    check(fom, fom.read_run(tmp_path / "a.nc"))


@pytest.mark.parametrize("degree", [1, 2])
def test_without_coordinates_values_are_in_the_order_of_the_mesh_file(tmp_path, degree):
    points, cells = shuffled(degree=degree, unused=2)
    fom = model(write_vtu(tmp_path / "mesh.vtu", points, cells, 0), degree)
    values = np.array([fields(points, t) for t in T])
    for array in (values, values.transpose(1, 2, 0), values[:, np.unique(cells[0][1])]):
        np.save(tmp_path / "a.npy", array)
        check(fom, fom.read_run(tmp_path / "a.npy", t=T))
    for k, step in enumerate(values):
        np.save(tmp_path / f"step{k}.npy", step)
    check(fom, fom.read_run(tmp_path / "step*.npy", t=T))
    with pytest.raises(ValueError, match="has no times. Give t="):
        fom.read_run(tmp_path / "a.npy")
    with pytest.raises(ValueError, match="t has 4 times.*has 3"):
        fom.read_run(tmp_path / "a.npy", t=range(4))
    with pytest.raises(ValueError, match=f"degree={degree}"):
        model(tmp_path / "mesh.vtu", 3 - degree).read_run(tmp_path / "a.npy", t=T)


@pytest.mark.parametrize(
    "name",
    [
        "bar_Tri3.msh",
        "mixedtriquad.msh",
        "quadratic_tri.msh",
        "quadratic_sphere_tet.msh",
        "gmsh-qua-8node.msh",
        "cube.msh",
    ],
)
def test_real_meshes_with_values_at_their_points(samples, tmp_path, name):
    path = samples / "meshes" / name
    points = meshio.read(path, "gmsh").points
    fom = model(path, 2 if "quadratic" in name or "8node" in name else 1)
    values = np.array([fields(points, t) for t in T])
    np.savez(tmp_path / "bare.npz", t=T, w=values)
    check(fom, fom.read_run(tmp_path / "bare.npz"), atol=1e-9)
    np.savez(tmp_path / "located.npz", t=T, w=values[:, ::-1], points=points[::-1].astype("f4"))
    check(fom, fom.read_run(tmp_path / "located.npz"), atol=1e-9)


def test_a_periodic_grid_with_or_without_its_last_point(samples, tmp_path):
    fom = model(skfem.MeshLine(np.linspace(-1, 1, 257)), 2, "u", periodic="x")
    x, run = fom.nodes[:, 0], fom.read_run(samples / "snapshots" / "AC.mat")
    torch.testing.assert_close(run.states[0, 0], x**2 * torch.cos(np.pi * x))
    whole = np.linspace(-1, 1, 513)
    np.savez(tmp_path / "a.npz", t=T, x=whole, u=np.outer(T, whole**2), odd=np.outer(T, whole))
    torch.testing.assert_close(fom.read_run(tmp_path / "a.npz").states[2, 0], 2 * x**2)
    with pytest.raises(ValueError, match="several values.*not periodic"):
        len(fom.read_run(tmp_path / "a.npz", variables="odd").states)


@pytest.mark.parametrize("digits", ["%.17g", "%.6g", "%.3f", "%.3e"])
def test_tables_in_every_layout_and_precision(tmp_path, digits):
    points, fom, rng = shuffled()[0], square(), np.random.default_rng(1)

    def write(name, header, *columns, order=slice(None)):
        formats = [digits if head[0] in "xyXY" else "%.17g" for head in header]
        np.savetxt(tmp_path / name, np.c_[columns][order], formats, ",", header=",".join(header), comments="")
        return tmp_path / name

    rows = np.vstack([np.c_[fields(points, t), points[:, 1::-1], np.full(12, t)] for t in T])
    header = ["U (K)", "V", "y_m", "X/m", "Time in s"]
    check(fom, fom.read_run(write("long.csv", header, rows, order=rng.permutation(36))))
    for k in range(3):
        write(
            f"step{k}.csv",
            ["node", *header],
            np.arange(12),
            rows[12 * k : 12 * k + 12],
            order=rng.permutation(12),
        )
    check(fom, fom.read_run(tmp_path / "step*.csv"))
    header = ["x", "y", *(f"{name} (K) @ t={t}" for t in T for name in "uv")]
    check(fom, fom.read_run(write("wide.csv", header, points[:, :2], *(fields(points, t) for t in T))))
    one = square(species="u")
    values = np.array([fields(points, t)[:, 0] for t in T])
    check(one, one.read_run(write("times.csv", ["x", "y", *map(str, T)], points[:, :2], values.T)))
    check(one, one.read_run(write("probes.csv", ["t", *(f"u({x} {y})" for x, y, _ in points)], T, values)))


def test_a_thin_graded_layer_far_from_the_origin(tmp_path):
    mesh = skfem.MeshQuad.init_tensor(100 + np.linspace(0, 1, 4), np.geomspace(1e-9, 1e-6, 9))
    fom, points = model(mesh), mesh.p.T[::-1]
    np.savez(tmp_path / "a.npz", t=T, points=points.astype("f4"), w=[fields(points, t) for t in T])
    check(fom, fom.read_run(tmp_path / "a.npz"))


@pytest.mark.parametrize(
    ("mesh", "degree", "own", "cause"),
    [
        (SQUARE, 1, 2, "vertices only.*degree=1"),
        (SQUARE, 2, 1, "between the vertices.*degree=2"),
        (SQUARE.refined(2), 1, 2, "another mesh"),
        (SQUARE.scaled(1000.0), 1, 1, "1000 times as far apart"),
        (SQUARE.translated((1e-4 / 3, 0)), 1, 1, "another mesh"),
        (SQUARE.restrict(np.arange(5)), 1, 1, "a part of one"),
    ],
)
def test_another_mesh_or_degree_is_refused(tmp_path, mesh, degree, own, cause):
    points, cells = shuffled(mesh, degree)
    np.savez(tmp_path / "a.npz", t=T, points=points, w=[fields(points, t) for t in T])
    for path in (series(tmp_path, points, cells), tmp_path / "a.npz"):
        with pytest.raises(ValueError, match=cause):
            square(degree=own).read_run(path)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"variables": "c"}, "each cell.*point data"),
        ({"variables": "u"}, "1 value.*2 species"),
        ({"variables": {"w": "u"}}, "'w' is not known"),
        ({"variables": {"u": "U:3"}}, "3 components"),
        ({"mu": {"k": 1}}, "unknown parameter 'k'"),
    ],
)
def test_wrong_arguments(tmp_path, options, cause):
    with pytest.raises(ValueError, match=cause):
        square().read_run(series(tmp_path, *shuffled()), **options)


def test_states_are_read_on_access_and_only_the_last_are_kept(tmp_path):
    fom, pvd = square(), series(tmp_path, *shuffled())
    first, second, changed = (fom.read_run(pvd) for _ in range(3))
    check(fom, pickle.loads(pickle.dumps(first)))
    changed.states[:, 0] += 273
    assert first.states is first.states and second.states is not None
    (tmp_path / "s1.vtu").unlink()
    assert isinstance(first, tp.Trajectory) and len(first) == 3 and "(3, 2, 12)" in repr(first)
    check(fom, second)
    check(fom, first[::2], T[::2])
    assert changed.states[:, 0].min() == 273
    with pytest.raises(FileNotFoundError, match="s1.vtu"):
        len(first.states)
