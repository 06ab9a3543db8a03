"""Runs as particular programs and scripts save them."""

import struct

import meshio
import numpy as np
import pytest
import skfem

import torchpod as tp
from tests.full.test_read_run import SQUARE, T, check, fields, model, series, shuffled, square

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def write_table(path, header, *columns, delimiter=","):
    np.savetxt(path, np.column_stack(columns), delimiter=delimiter, header=header, comments="")
    return path


def test_comsol_names_its_steps_in_one_file(tmp_path):
    points, cells = shuffled()
    steps = {(name, t): fields(points, t)[:, k] for t in T for k, name in enumerate("uv")}
    data = {f"{name}_@_t={t:g}": values for (name, t), values in reversed(steps.items())}
    meshio.Mesh(points, cells, data).write(tmp_path / "a.vtu")
    check(square(), square().read_run(tmp_path / "a.vtu"))
    assert tp.read_snapshots(tmp_path / "a.vtu", variable="v_@_t=2").shape == (1, 12)
    header = "% X  Y  " + "  ".join(f"{name} (K) @ t={t:g}, k=2" for name, t in reversed(steps))
    path = write_table(tmp_path / "a.txt", header, points[:, :2], *data.values(), delimiter="  ")
    check(square(), square().read_run(path))


@pytest.mark.parametrize("binary", [False, True])
def test_legacy_vtk_with_a_time_and_six_digits_in_single_precision(tmp_path, binary):
    points, cells = shuffled()
    rounded = np.char.mod("%g", points).astype("f4")
    for k, t in enumerate(T):
        path = tmp_path / f"s{k}.vtk"
        meshio.Mesh(rounded, cells, {"u": fields(points, t)[:, 0]}).write(path, "vtk42", binary=binary)
        time = b"FIELD FieldData 1\nTIME 1 1 double\n" + (struct.pack(">d", t) if binary else b"%g" % t)
        path.write_bytes(path.read_bytes().replace(b"\nPOINTS", b"\n" + time + b"\nPOINTS"))
    check(square(species="u"), square(species="u").read_run(tmp_path))


def test_a_folder_stands_for_its_collection_which_is_a_mesh_too(tmp_path):
    index = series(tmp_path, *shuffled())
    (tmp_path / "mesh.vtu").write_bytes((tmp_path / "s0.vtu").read_bytes())
    fom = model(index)
    check(fom, fom.read_run(tmp_path))


def test_a_result_that_is_saved_cell_by_cell_is_no_mesh_without_a_word(tmp_path):
    corners = np.c_[SQUARE.p.T, np.zeros(12)][SQUARE.t.T.ravel()]
    meshio.Mesh(corners, {"triangle": np.arange(36).reshape(-1, 3)}).write(tmp_path / "a.vtu")
    with pytest.warns(UserWarning, match="24 of its vertices lie at the place of another"):
        tp.read_mesh(tmp_path / "a.vtu")


@pytest.mark.parametrize("names", ["Position[X] (m),Position[Y] (m)", "COOR1,COOR2", "xmesh,ymesh"])
def test_other_names_of_coordinates(tmp_path, names):
    points = shuffled()[0][:, :2]
    path = write_table(tmp_path / "a.csv", f"{names},u,v", points, fields(points, 0))
    check(square(), square().read_run(path, t=[0]), t=[0])


@pytest.mark.parametrize("suffix", [".csv", ".npz"])
def test_coordinates_that_no_name_tells_must_be_in_the_order_of_the_mesh(tmp_path, suffix):
    def read(points):
        values, path = fields(points, 0), tmp_path / f"a{suffix}"
        write_table(tmp_path / "a.csv", "a,b,u,v", points, values)
        np.savez(tmp_path / "a.npz", p=points.T, u=values[:, 0], v=values[:, 1])
        return square().read_run(path, t=[0])

    check(square(), read(SQUARE.p.T), t=[0])
    with pytest.raises(ValueError, match=r"('a'|'p'\[0\]) holds the nodes' x in another order"):
        read(shuffled()[0][:, :2])


def test_a_species_that_mirrors_x_is_no_coordinate(tmp_path):
    x = np.linspace(0, 1, 5)
    path = write_table(tmp_path / "a.csv", "u,v", x * x, 1 - x)
    assert np.array_equal(model(skfem.MeshLine(x)).read_run(path, t=[0]).states[0], [x * x, 1 - x])


def test_node_numbers_are_those_of_the_mesh_file(tmp_path):
    points, labels = SQUARE.p.T, 10 * np.random.default_rng(0).permutation(12) + 5
    nodes = [f"{label}, {x}, {y}" for label, (x, y) in zip(labels, points, strict=True)]
    cells = [f"{k}, {a}, {b}, {c}" for k, (a, b, c) in enumerate(labels[SQUARE.t.T], 1)]
    (tmp_path / "a.inp").write_text("\n".join(["*Node", *nodes, "*Element, type=DC2D3", *cells, ""]))
    fom, rows = model(tmp_path / "a.inp"), np.c_[labels, fields(points, 0)][::-1]
    check(fom, fom.read_run(write_table(tmp_path / "a.csv", "Node Label,u,v", rows), t=[0]), t=[0])
