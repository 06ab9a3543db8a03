"""XDMF meshes and series in the forms that the format allows."""

import numpy as np
import pytest

import torchpod as tp

# The last point is in no cell, so a mistaken base gives another mesh and no error.
POINTS = np.array([[0, 0], [2, 0], [2, 0.1], [0, 0.1], [5, 7]])
CELLS = np.array([[0, 1, 2], [0, 2, 3]])


def item(values):
    values = np.asarray(values)
    kind, shape = "Int" if values.dtype.kind == "i" else "Float", " ".join(map(str, values.shape))
    return (
        f'<DataItem NumberType="{kind}" Dimensions="{shape}">{" ".join(map(str, values.ravel()))}</DataItem>'
    )


def geometry(points, layout="XY"):
    items = "".join(map(item, points.T)) if "_" in layout else item(points)
    return f'<Geometry GeometryType="{layout}">{items}</Geometry>'


def write(path, grids):
    whole = "".join(f"<Grid>{grid}</Grid>" for grid in grids)
    whole = f'<Grid GridType="Collection" CollectionType="Temporal">{whole}</Grid>' if grids[1:] else whole
    path.write_text(f'<Xdmf Version="2.0"><Domain>{whole}</Domain></Xdmf>')
    return path


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("layout", ["XY", "X_Y", "X_Y_Z", "XYZ"])
@pytest.mark.parametrize("base", [0, 1])
@pytest.mark.parametrize("form", ["table", "flat", "column", "mixed"])
def test_meshes(tmp_path, steps, layout, base, form):
    cells = CELLS + base
    cells = {"table": cells, "flat": cells.ravel(), "column": cells.reshape(-1, 1)}.get(
        form, np.c_[[4, 4], cells].ravel()
    )
    kind = "Mixed" if form == "mixed" else "Triangle"
    grid = f'<Topology TopologyType="{kind}" BaseOffset="{base}">{item(cells)}</Topology>'
    grid += geometry(np.c_[POINTS, np.ones(5)] if "Z" in layout else POINTS, layout)
    grid += f'<Attribute Name="material" Center="Cell">{item([3, 4])}</Attribute>'
    mesh = tp.read_mesh(write(tmp_path / "a.xdmf", [grid] * steps))
    assert np.array_equal(mesh.p.T, POINTS[:4]) and np.array_equal(mesh.t.T, CELLS)
    assert {name: own.tolist() for name, own in mesh.subdomains.items()} == {"3": [0], "4": [1]}


def test_a_series_whose_points_change_their_order(tmp_path):
    def step(t, order):
        points = POINTS[order]
        field = f'<Attribute Name="T">{item(t + points @ [1, 30])}</Attribute>'
        topology = f'<Topology TopologyType="Triangle">{item(np.argsort(order)[CELLS])}</Topology>'
        return f'<Time Value="{t}"/>{topology}{geometry(points)}{field}'

    path = write(tmp_path / "a.xdmf", [step(0, [0, 1, 2, 3]), step(1, [3, 1, 0, 2])])
    with pytest.raises(ValueError, match="in another order.*read_run"):
        tp.read_snapshots(path)
    fom = tp.FullModel(tp.ReactionDiffusion(tp.read_mesh(path), 1, diffusion={"T": 1}))
    assert np.allclose(fom.read_run(path).states[:, 0], fom.nodes.numpy() @ [1, 30] + [[0], [1]])
    files = [write(tmp_path / f"s{t}.xdmf", [step(t, np.roll(range(4), t))]) for t in range(2)]
    with pytest.raises(ValueError, match="not those of .*s0.xdmf"):
        tp.read_snapshots(files)


def test_values_need_no_mesh_file(tmp_path):
    lost = '<Geometry><DataItem Format="HDF" Dimensions="2 3">lost.h5:/x</DataItem></Geometry>'
    grids = [f'<Time Value="{t}"/>{lost}<Attribute Name="T">{item([t, 2.0])}</Attribute>' for t in range(2)]
    assert tp.read_snapshots(write(tmp_path / "a.xdmf", grids)).tolist() == [[0, 2], [1, 2]]
