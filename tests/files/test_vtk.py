"""VTK's XML files, as VTK itself writes them and as other programs do."""

import base64
import itertools
import re

import meshio
import numpy as np
import pytest
import skfem
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
from vtkmodules.vtkCommonCore import vtkBitArray, vtkPoints, vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkUnstructuredGrid
from vtkmodules.vtkFiltersParallel import vtkExtractUnstructuredGridPiece
from vtkmodules.vtkIOParallelXML import vtkXMLPUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

import torchpod as tp
from torchpod.files.contents import snapshot_facts

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ENCODINGS = [
    ("ascii", "None", "UInt32", "LittleEndian"),
    *itertools.product(
        ["inline", "base64", "raw"],
        ["None", "ZLib", "LZ4", "LZMA"],
        ["UInt32", "UInt64"],
        ["LittleEndian", "BigEndian"],
    ),
]
RAW = ("raw", "ZLib", "UInt64", "LittleEndian")


def plate(nx=7, ny=7):
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 2, nx), np.linspace(0, 1, ny))
    return np.c_[mesh.p.T, np.zeros(mesh.nvertices)], mesh.t.T


def heat(points):
    return 300 + points[:, 0] + 7 * points[:, 1] ** 2


def grid(points, cells, point_data=None, cell_data=None, field_data=None, cell_type=5):
    made, vertices, listed = vtkUnstructuredGrid(), vtkPoints(), vtkCellArray()
    vertices.SetData(numpy_to_vtk(points, deep=True))
    made.SetPoints(vertices)
    offsets = np.arange(len(cells) + 1) * cells.shape[1]
    listed.SetData(
        *(numpy_to_vtkIdTypeArray(a.astype(np.int64), deep=True) for a in (offsets, cells.ravel()))
    )
    made.SetCells(cell_type, listed)
    places = (made.GetPointData(), made.GetCellData(), made.GetFieldData())
    for place, data in zip(places, (point_data, cell_data, field_data), strict=True):
        for name, values in (data or {}).items():
            if values.dtype.kind in "Ub":
                array = vtkStringArray() if values.dtype.kind == "U" else vtkBitArray()
                for value in values.tolist():
                    array.InsertNextValue(value)
            else:
                array = numpy_to_vtk(values, deep=True)
            array.SetName(name)
            place.AddArray(array)
    return made


def write(path, made, encoding=RAW, pieces=1, ghosts=0, block=32768):
    storage, compressor, header, order = encoding
    writer = vtkXMLPUnstructuredGridWriter() if path.suffix == ".pvtu" else vtkXMLUnstructuredGridWriter()
    cutter = vtkExtractUnstructuredGridPiece()
    if pieces > 1:
        cutter.SetInputData(made)
        writer.SetInputConnection(cutter.GetOutputPort())
        writer.SetNumberOfPieces(pieces)
        writer.SetGhostLevel(ghosts)
        if path.suffix == ".pvtu":
            writer.SetEndPiece(pieces - 1)
    else:
        writer.SetInputData(made)
    writer.SetFileName(str(path))
    writer.SetDataMode({"ascii": 0, "inline": 1}.get(storage, 2))
    writer.SetEncodeAppendedData(storage != "raw")
    writer.SetBlockSize(block)
    for setting in (f"CompressorTypeTo{compressor}", f"HeaderTypeTo{header}", f"ByteOrderTo{order}"):
        getattr(writer, f"Set{setting}")()
    assert writer.Write()
    return path


def index(folder, grids):
    names = [write(folder / f"p{k}.vtu", made).name for k, made in enumerate(grids)]
    pieces = "".join(f'<Piece Source="{name}"/>' for name in names)
    (folder / "a.pvtu").write_text(f"<VTKFile><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>")
    return folder / "a.pvtu"


def part(points, cells):
    used, local = np.unique(cells, return_inverse=True)
    return points[used], local.reshape(cells.shape)


def read(path, variable=None):
    return tp.read_snapshots(path, variable=variable).numpy()[0]


def measure(mesh):
    return skfem.Basis(mesh, mesh.elem()).dx.sum()


@pytest.mark.parametrize("encoding", ENCODINGS, ids="-".join)
def test_every_array_keeps_its_name_and_values(tmp_path, encoding):
    rng = np.random.default_rng(ENCODINGS.index(encoding))
    for _ in range(3):
        points, cells = plate(*rng.integers(2, 12, 2))
        fields = {}
        for k in range(rng.integers(1, 10)):
            shape = (len(points), *[(), (), (2,), (3,), (9,)][rng.integers(5)])
            fields[f"u{k}"] = rng.uniform(0, 127, shape).astype(
                rng.choice(["f8", "f8", "f4", "i1", "u2", "i8"])
            )
        fields["θ in K"], fields["is_wall"] = heat(points), points[:, 0] == 0
        tags = {"material": rng.integers(1, 3, len(cells), np.int32), "q": rng.normal(size=len(cells))}
        notes = {
            "title": np.array(["a <plate>", "", "θ"]),
            "nothing": np.zeros(0),
            "TimeValue": np.array([2.5]),
        }
        words = {"label": np.array(["a b"] * len(points))}
        made = grid(points, cells, words | fields, tags, notes)
        path = write(tmp_path / "a.vtu", made, encoding, block=int(rng.choice([64, 256, 32768])))
        for name, values in (fields | tags).items():
            assert np.array_equal(read(path, name), values.ravel()), name
    mesh = tp.read_mesh(path)
    assert np.array_equal(mesh.p.T, points[:, :2]) and np.array_equal(mesh.t.T, cells)
    assert np.array_equal(mesh.subdomains["1"], np.flatnonzero(tags["material"] == 1))
    assert ("Time", "2.5") in snapshot_facts(path)


@pytest.mark.parametrize("count", range(1, 9))
def test_raw_arrays_of_one_size_are_not_swapped(tmp_path, count):
    points, cells = plate(2, 2)
    fields = {f"u{k}": 100.0 * k + np.arange(4) for k in range(count)}
    path = write(tmp_path / "a.vtu", grid(points, cells, fields), ("raw", "None", "UInt32", "LittleEndian"))
    assert [read(path, name)[0] for name in fields] == [100 * k for k in range(count)]


@pytest.mark.parametrize("ghosts", [0, 1, 2])
@pytest.mark.parametrize("name", ["a.vtu", "a.pvtu"])
@pytest.mark.parametrize(("pieces", "encoding"), [(2, ENCODINGS[0]), (3, ENCODINGS[11]), (5, RAW)])
def test_pieces_give_each_point_and_cell_once(tmp_path, name, pieces, encoding, ghosts):
    points, cells = plate()
    numbers = {"number": np.arange(72.0), "material": 1 + np.arange(72, dtype=np.int32) // 50}
    path = write(tmp_path / name, grid(points, cells, {"T": heat(points)}, numbers), encoding, pieces, ghosts)
    mesh = tp.read_mesh(path)
    assert (mesh.nvertices, mesh.nelements, len(mesh.boundary_facets())) == (49, 72, 24)
    assert {name: len(own) for name, own in mesh.subdomains.items()} == {"1": 50, "2": 22}
    assert np.allclose(
        read(path, "T"), heat(mesh.p.T), rtol=0, atol=1e-5
    )  # VTK's pieces have float32 points.
    assert np.array_equal(read(path, "number"), np.arange(72))
    assert "'T' on 49 points" in [text for _, text in snapshot_facts(path)]


@pytest.mark.parametrize("encoding", [ENCODINGS[0], *ENCODINGS[1::8], RAW], ids="-".join)
def test_empty_pieces(tmp_path, encoding):
    points, cells = plate(2, 2)
    path = write(tmp_path / "a.vtu", grid(points, cells, {"T": heat(points)}), encoding, pieces=5)
    assert sorted(read(path)) == sorted(heat(points))
    path = index(tmp_path, [vtkUnstructuredGrid(), grid(points, cells, {"T": heat(points)})])
    write(tmp_path / "p0.vtu", vtkUnstructuredGrid(), encoding)
    assert np.array_equal(read(path), heat(points))
    assert measure(tp.read_mesh(path)) == pytest.approx(2)
    with pytest.raises(ValueError, match="no points"):
        read(tmp_path / "p0.vtu")


def overlapping(marks, stale):
    """Two halves, each with all of the other as ghosts, where the values are `stale`."""
    points, cells = plate()
    is_left = points[cells, 0].mean(1) < 1
    for own_cells, own_points in ((is_left, points[:, 0] <= 1), (~is_left, points[:, 0] > 1)):
        if marks == "cells":
            own_points = np.isin(np.arange(49), cells[own_cells])
        name = "vtkGhostLevels" if marks == "levels" else "vtkGhostType"
        data = {"T": np.where(own_points, heat(points), stale)}
        data |= {} if marks == "cells" else {name: (~own_points).astype(np.uint8)}
        yield points, cells, data, {name: (~own_cells).astype(np.uint8)}


@pytest.mark.parametrize("stale", [0, np.nan])
@pytest.mark.parametrize("marks", ["both", "cells", "levels"])
def test_a_ghost_has_its_owners_value(tmp_path, marks, stale):
    path = index(tmp_path, [grid(*piece) for piece in overlapping(marks, stale)])
    mesh = tp.read_mesh(path)
    assert np.array_equal(read(path), heat(mesh.p.T))
    fom = tp.FullModel(tp.ReactionDiffusion(skfem.MeshTri(mesh.p, mesh.t), 1, diffusion={"T": 1}))
    assert np.array_equal(fom.read_run(path, t=[0]).states.ravel(), heat(fom.nodes.numpy()))


def test_ghosts_within_one_piece(tmp_path):
    first, second = overlapping("both", -1)
    data = [{name: np.r_[a[name], b[name]] for name in a} for a, b in zip(first[2:], second[2:], strict=True)]
    path = write(tmp_path / "a.vtu", grid(np.r_[first[0], second[0]], np.r_[first[1], 49 + second[1]], *data))
    assert np.array_equal(read(path), heat(tp.read_mesh(path).p.T))
    alone = write(tmp_path / "b.vtu", grid(*first))
    assert np.array_equal(read(alone), first[2]["T"]) and tp.read_mesh(alone).nelements == 72


def test_shared_points_may_differ_by_rounding_but_a_jump_is_kept(tmp_path):
    points, cells = plate()
    (a, left), (b, right) = (
        part(points, cells[side * (points[cells, 0].mean(1) - 1) > 0]) for side in (-1, 1)
    )
    path = index(tmp_path, [grid(a, left, {"T": heat(a)}), grid(b + 2e-16, right, {"T": heat(b) + 1e-12})])
    assert len(read(path)) == 49
    index(tmp_path, [grid(a, left, {"T": heat(a)}), grid(b, right, {"T": heat(b) + 1})])
    with pytest.warns(UserWarning, match="different values of 'T'.*56 values for 49 points"):
        assert np.array_equal(read(path), np.r_[heat(a), heat(b) + 1])
    index(tmp_path, [grid(a, left, {"T": heat(a)}), grid(b, right)])
    with pytest.raises(ValueError, match="p1.vtu has no 'T'"):
        read(path)


def test_cracks_stay_open(tmp_path):
    points, cells = plate(3, 2)
    apart = [(points[own].reshape(-1, 3), np.arange(6).reshape(2, 3)) for own in np.split(cells, 2)]
    assert len(read(index(tmp_path, [grid(*piece, {"T": heat(piece[0])}) for piece in apart]))) == 12
    # A crack along x = 1 in the first piece, and a third strip of cells that is joined to it.
    square, halves = plate(2, 2)
    strips = [square / 2 + [k, 0, 0] for k in range(3)]
    pieces = [(np.r_[strips[0], strips[1]], np.r_[halves, 4 + halves]), (strips[2], halves)]
    assert len(read(index(tmp_path, [grid(*piece, {"T": heat(piece[0])}) for piece in pieces]))) == 10
    # A crack between two pieces, which only their global ids show.
    grids = [grid(strips[k], halves, {"T": heat(strips[k]), "id": 4 * k + np.arange(4)}) for k in range(2)]
    assert len(read(index(tmp_path, grids))) == 6
    for made in grids:
        made.GetPointData().SetActiveGlobalIds("id")
    assert len(read(index(tmp_path, grids))) == 8


def test_the_parts_of_a_collection_may_differ_by_group(tmp_path):
    points, cells = plate()
    sets = ""
    for t, (group, own) in itertools.product([0, 1], zip("ba", np.split(cells, 2), strict=True)):
        piece = part(points, own)
        write(tmp_path / f"{group}{t}.vtu", grid(*piece, {"T": t + heat(piece[0])}))
        sets += f'<DataSet timestep="{t}" group="{group}" part="0" file="{group}{t}.vtu"/>'
    (path := tmp_path / "a.pvd").write_text(f"<VTKFile><Collection>{sets}</Collection></VTKFile>")
    mesh = tp.read_mesh(path)
    assert mesh.nvertices == 49
    assert np.array_equal(tp.read_snapshots(path), heat(mesh.p.T) + [[0], [1]])
    path.write_text(re.sub('group="."', "", path.read_text()))
    with pytest.raises(ValueError, match="exactly one file for each time"):
        tp.read_snapshots(path)


def test_groups_may_hold_a_field_each(tmp_path):
    points, cells = plate()
    for k, name in enumerate("Tp"):
        write(tmp_path / f"{name}.vtu", grid(points, cells, {name: k + heat(points)}))
    sets = "".join(f'<DataSet group="{name}" file="{name}.vtu"/>' for name in "Tp")
    (path := tmp_path / "a.pvd").write_text(f"<VTKFile><Collection>{sets}</Collection></VTKFile>")
    assert np.array_equal([read(path, "T"), read(path, "p")], heat(points) + [[0], [1]])


@pytest.mark.parametrize(("dim", "cell_type"), [(2, 8), (3, 11)])
def test_pixels_and_voxels(tmp_path, dim, cell_type):
    corners = np.array([(x, y, z) for z in (0, 5) for y in (0, 3) for x in (0, 2)], float)[: 2**dim]
    path = write(tmp_path / "a.vtu", grid(corners, np.arange(2**dim)[None], cell_type=cell_type))
    assert measure(tp.read_mesh(path)) == pytest.approx([6, 30][dim - 2])


@pytest.mark.parametrize("encoding", [ENCODINGS[0], *ENCODINGS[1::4]], ids="-".join)
def test_a_file_that_has_lost_bytes_is_refused(tmp_path, encoding):
    points, cells = plate()
    path = write(tmp_path / "a.vtu", grid(points, cells, {"T": heat(points)}), encoding)
    data = path.read_bytes()
    end = data.index(b"</AppendedData>" if b"Appended" in data else b"</DataArray>")
    for damaged in (data[: len(data) // 2], data[:-20], data[: end - 200] + data[end:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="a.vtu is damaged or cut short"):
            read(path), tp.read_mesh(path)


@pytest.mark.parametrize("encoding", [ENCODINGS[0], ENCODINGS[5], ENCODINGS[21]], ids="-".join)
@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16"])
def test_text_as_windows_saves_it(tmp_path, encoding, codec):
    points, cells = plate()
    path = write(tmp_path / "a.vtu", grid(points, cells, {"θ": heat(points)}), encoding)
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode(codec))
    assert np.array_equal(read(path, "θ"), heat(points))


@pytest.mark.parametrize("is_apart", [False, True])
def test_base64_in_lines_with_its_header_joined_or_apart(tmp_path, is_apart):
    points, cells = plate()
    path = tmp_path / "a.vtu"
    header, body = np.uint32(8 * 49).tobytes(), heat(points).tobytes()
    text = b"".join(map(base64.encodebytes, [header, body] if is_apart else [header + body])).decode()
    array = f'<DataArray type="Float64" Name="T" NumberOfComponents="" format="binary">{text}</DataArray>'
    meshio.Mesh(points, {"triangle": cells}).write(path, compression=None)
    path.write_text(path.read_text().replace("</Piece>", f"<PointData>{array}</PointData></Piece>"))
    assert np.array_equal(read(path), heat(points))
