import contextlib
import itertools
import struct
import warnings

import meshio
import netCDF4
import numpy as np
import pytest
import skfem
from skfem.models import mass

from torchpod.files.meshes import read_mesh

ELEMENTS = {
    "Line": (skfem.ElementLineP1, skfem.ElementLineP2),
    "Tri": (skfem.ElementTriP1, skfem.ElementTriP2),
    "Quad": (skfem.ElementQuad1, skfem.ElementQuad2),
    "Tet": (skfem.ElementTetP1, skfem.ElementTetP2),
    "Hex": (skfem.ElementHex1, skfem.ElementHex2),
}
SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], float)
CUBE = np.vstack([SQUARE, SQUARE + [0, 0, 1]])
HALVES = [[0, 1, 2], [0, 2, 3]]


def assert_measure(mesh, measure):
    for element in ELEMENTS[type(mesh).__name__[4:-1]]:
        matrix = mass.assemble(skfem.Basis(mesh, element(), intorder=4))
        assert matrix.sum() == pytest.approx(measure, rel=1e-7)
        assert matrix.diagonal().min() > 0


def counts(groups):
    return {name: len(members) for name, members in groups.items()}


def centre(mesh, boundary):
    return mesh.p[:, mesh.facets[:, mesh.boundaries[boundary]]].mean((1, 2)).tolist()


def written(path, points, cells, **data):
    meshio.write(path, meshio.Mesh(np.array(points, float), cells, **data))
    return path


SIDES_4 = {"bottom": 10, "rightside": 10, "top": 10, "leftside": 10}
SAMPLES = {
    "annulus.msh": (0.73526710, 22, {"exter": 15, "inter": 7}, {"all": 98}),
    "tagged_gmsh4.msh": (0.55, 28, {"tagged": 8, "test": 8}, {"all": 80}),
    "mixedtriquad.msh": (0.38644408, 22, {"boundary": 22}, {"domain": 16 + 2 * 36}),
    "quadratic_tri.msh": (0.78538907, 23, {"1": 23}, {"1": 119}),
    "quadratic_sphere_tet.msh": (0.52351864, 322, {"1": 322}, {"1": 722}),
    "troublesome_mesh.vtk": (2.64, 82, {}, {}),
    "square.msh": (1, 16, {"8": 4, "9": 4, "10": 4, "11": 4}, {"7": 42}),
    "square_bin_physnames.msh": (1, 40, SIDES_4, {"interior": 242}),
    "square_quad.msh": (
        0.1,
        106,
        {"bottom": 49, "rightside": 4, "top": 49, "leftside": 4},
        {"Interior": 196},
    ),
    "gmsh-3d-binary-64.msh": (1, 240, {"boundary": 160}, {"domain": 364}),
    "gmsh-qua-8node.msh": (1, 8, {"Neumann": 2}, {"Domain": 4}),
    "sevenside-quad-15.exo": (4.4, 62, {"100": 20, "101": 23, "200": 7, "300": 12}, {"1": 184}),
    "t1.msh": (0.03, 80, {"2": 40}, {"My surface": 774}),
    "cube.msh": (1, 24, dict.fromkeys("123456", 4), {"1": 8}),
    "bar_Tri3.msh": (1, 50, {"1": 20, "2": 5, "3": 20, "4": 5}, {"6": 262}),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_real_files(samples, name):
    measure, exterior, boundaries, regions = SAMPLES[name]
    mesh = read_mesh(samples / "meshes" / name)
    assert_measure(mesh, measure)
    assert len(mesh.boundary_facets()) == exterior
    assert (counts(mesh.boundaries), counts(mesh.subdomains)) == (boundaries, regions)
    assert all(np.isin(facets, mesh.boundary_facets()).all() for facets in mesh.boundaries.values())


def test_a_real_surface_is_refused(samples):
    with pytest.raises(ValueError, match="surface in 3D"):
        read_mesh(samples / "meshes" / "surfacesphere_bin.msh")


PLANAR = (
    "avs bdf dat dato e h5m hmf inp mdpa med mesh meshb msh obj off ply stl vol vol.gz vtk vtu wkt xdmf xml"
)
FORMATS = [(s, 2) for s in PLANAR.split()] + [(s, 3) for s in ("cgns", "f3grid", "node", "su2", "lb8.ugrid")]


def simple_file(folder, suffix, dim):
    """A unit square of two triangles, or a sixth of the unit cube."""
    points, cells = (
        (SQUARE, {"triangle": HALVES}) if dim == 2 else (CUBE[[0, 1, 3, 4]], {"tetra": [range(4)]})
    )
    return written(
        folder / f"ma pièce.{suffix}", points, {k: np.array(v, np.int32) for k, v in cells.items()}
    )


@pytest.mark.parametrize(("suffix", "dim"), FORMATS)
def test_every_format_is_read_in_silence(tmp_path, capfd, suffix, dim):
    path = simple_file(tmp_path, suffix, dim)
    capfd.readouterr()
    assert_measure(read_mesh(path), 1 if dim == 2 else 1 / 6)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("suffix", "dim"), FORMATS)
def test_half_a_file_is_refused_in_silence(tmp_path, capfd, suffix, dim):
    path = simple_file(tmp_path, suffix, dim)
    data = path.read_bytes()
    capfd.readouterr()
    for length in (0, len(data) // 8, len(data) // 4):
        path.write_bytes(data[:length])
        with pytest.raises(ValueError, match="ma pièce"):
            read_mesh(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("suffix", ["wkt", "stl", "ply", "off", "bdf", "dat", "msh"])
def test_a_file_without_its_end_neither_hangs_nor_loses_cells(tmp_path, suffix):
    path = simple_file(tmp_path, suffix, 2)
    data = path.read_bytes()
    for length in range(1, len(data), 7):
        path.write_bytes(data[:length])
        with contextlib.suppress(ValueError):
            assert read_mesh(path).nelements == 2


def without_last_cells(folder, suffix, source, kept):
    """A file that ends after the line of the cell number `kept`."""
    cells = source.t.T.astype(np.int32)
    kind, points = (
        "tetra" if source.dim() == 3 else "triangle",
        np.pad(source.p.T, [(0, 0), (0, 3 - source.dim())]),
    )
    path = written(folder / f"a.{suffix}", points, {kind: cells})
    lines = path.read_text().splitlines(keepends=True)
    nodes = {str(node + (suffix != "su2")) for node in cells[kept - 1]}
    last = max(k for k, line in enumerate(lines) if {*line.replace(",", " ").split()[-len(nodes) :]} == nodes)
    path.write_text("".join(lines[: last + 1]))
    return path


@pytest.mark.parametrize("suffix", ["dato", "su2"])
def test_a_cut_at_a_line_end_is_refused_where_the_format_shows_it(tmp_path, suffix):
    with pytest.raises(ValueError, match="cut short"):
        read_mesh(without_last_cells(tmp_path, suffix, skfem.MeshTet().refined(), 30))


@pytest.mark.parametrize(
    ("suffix", "kind"), [("obj", "Tri"), ("inp", "Tri"), ("inp", "Tet"), ("f3grid", "Tet")]
)
@pytest.mark.parametrize(("share", "sign"), [(0.05, "belong to no cell"), (0.7, "touches itself")])
def test_a_cut_at_a_line_end_is_warned_of_where_the_mesh_shows_it(tmp_path, suffix, kind, share, sign):
    source = getattr(skfem, f"Mesh{kind}")().refined(2)
    with pytest.warns(UserWarning, match=f"a.{suffix}.*{sign}.*cut short"):
        read_mesh(without_last_cells(tmp_path, suffix, source, int(share * source.nelements)))


@pytest.mark.parametrize("suffix", ["obj", "inp"])
def test_a_few_unused_vertices_are_no_sign_of_a_cut(tmp_path, suffix):
    path = written(tmp_path / f"a.{suffix}", CUBE, {"triangle": HALVES})
    with warnings.catch_warnings(action="error"):
        assert_measure(read_mesh(path), 1)


GMSH_2 = """$MeshFormat\n2.2 0 8\n$EndMeshFormat
$PhysicalNames\n2\n1 1 "côté"\n2 1 "côté"\n$EndPhysicalNames
$Nodes\n5\n10 0 0 0\n15 9 9 9\n20 1 0 0\n30 1 1 0\n40 0 1 0\n$EndNodes
$Elements\n5\n1 1 2 1 1 10 20\n2 1 2 8 2 20 30\n3 2 2 1 1 10 20 30\n4 2 2 1 1 10 30 40\n5 2 2 7 1 10 30 40
$EndElements\n"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_gmsh_2_with_an_orphan_a_shared_name_and_a_cell_in_two_groups(tmp_path, encoding):
    (tmp_path / "a.msh").write_text(GMSH_2, encoding, newline="\r\n")
    mesh = read_mesh(tmp_path / "a.msh")
    assert_measure(mesh, 1)
    assert (centre(mesh, "côté"), centre(mesh, "8")) == ([0.5, 0], [1, 0.5])
    assert {name: cells.tolist() for name, cells in mesh.subdomains.items()} == {"côté": [0, 1], "7": [1]}


def test_a_code_page_matters_only_in_names(tmp_path):
    path = tmp_path / "a.msh"
    path.write_text(GMSH_2, "cp1252")
    with pytest.raises(ValueError, match="code page"):
        read_mesh(path)
    path.write_text("$Comments\né\n$EndComments\n" + GMSH_2.replace("côté", "side"), "cp1252")
    assert set(read_mesh(path).boundaries) == {"side", "8"}


def gmsh_4(binary, groups):
    """The unit square, whose bottom is curve 3 and in `groups`. Its surface, 5, is in none."""
    sections = {
        "Entities": [
            ("4Q", 0, 1, 1, 0),
            (f"i6dQ{len(groups)}iQ", 3, *[0] * 6, len(groups), *groups, 0),
            ("i6dQQ", 5, *[0] * 6, 0, 0),
        ],
        "Nodes": [("4Q3i5Q", 1, 4, 1, 4, 2, 5, 0, 4, 1, 2, 3, 4), ("12d", *SQUARE.ravel().tolist())],
        "Elements": [
            ("4Q3i4Q", 2, 3, 1, 3, 1, 3, 1, 1, 1, 1, 2),
            ("3i9Q", 2, 5, 2, 2, 2, 1, 2, 3, 3, 1, 3, 4),
        ],
    }
    data = b"$MeshFormat\n4.1 " + (b"1 8\n\1\0\0\0" if binary else b"0 8") + b"\n$EndMeshFormat\n"
    for name, records in sections.items():
        packed = [struct.pack("<" + f, *v) if binary else " ".join(map(str, v)).encode() for f, *v in records]
        data += f"${name}\n".encode() + (b"" if binary else b"\n").join(packed) + f"\n$End{name}\n".encode()
    return data


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("groups", "boundaries", "regions"), [((8, -9), {"8": 1, "9": 1}, {}), ((), {"3": 1}, {"5": 2})]
)
def test_gmsh_4_keeps_every_group_or_else_the_entities(tmp_path, binary, groups, boundaries, regions):
    (tmp_path / "a.msh").write_bytes(gmsh_4(binary, groups))
    mesh = read_mesh(tmp_path / "a.msh")
    assert_measure(mesh, 1)
    assert (counts(mesh.boundaries), counts(mesh.subdomains)) == (boundaries, regions)


def curved_cell(cell_type):
    """A reference cell under a quadratic map, in VTK's order, with its exact measure."""
    ring = [(0, 1), (1, 2), (2, 3), (3, 0)]
    hexahedron = [*ring, *((a + 4, b + 4) for a, b in ring), *((a, a + 4) for a in range(4))]
    faces = [(0, 7), (1, 6), (0, 5), (3, 6), (0, 2), (4, 6), (0, 6)]
    corners, pairs, measure = {
        "triangle6": (CUBE[[0, 1, 3]], [(0, 1), (1, 2), (2, 0)], 1 / 2 + 0.3 / 6),
        "quad8": (SQUARE, ring, 1.15),
        "quad9": (SQUARE, [*ring, (0, 2)], 1.15),
        "tetra10": (CUBE[[0, 1, 3, 4]], [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)], 1 / 6 + 0.3 / 24),
        "hexahedron20": (CUBE, hexahedron, 1.15),
        "hexahedron27": (CUBE, hexahedron + faces, 1.15),
    }[cell_type]
    points = np.vstack([corners, *(corners[list(pair)].mean(0) for pair in pairs)])
    points[:, 1] += 0.3 * points[:, 0] * points[:, 1] + 0.2 * points[:, 0] ** 2
    return points, measure


@pytest.mark.parametrize(
    "cell_type", ["triangle6", "quad8", "quad9", "tetra10", "hexahedron20", "hexahedron27"]
)
@pytest.mark.parametrize("writer", ["vtu", "exodus", "2.2", "4.0", "4.1"])
def test_curved_cells_keep_their_shape(tmp_path, cell_type, writer):
    points, measure = curved_cell(cell_type)
    order = np.random.default_rng(0).permutation(len(points))
    source = meshio.Mesh(points[order], {cell_type: [np.argsort(order)]})
    path = tmp_path / {"vtu": "a.vtu", "exodus": "a.e"}.get(writer, "a.msh")
    if path.suffix == ".msh":
        meshio.gmsh.write(path, source, writer, binary="hex" in cell_type)
    else:
        source.write(path)
    mesh = read_mesh(path)
    assert_measure(mesh, measure)
    # Undoing the map must put every node, given or implied, on the lattice of halves.
    x, y = mesh.doflocs[:2]
    doubled = 2 * (y - 0.2 * x**2) / (1 + 0.3 * x)
    assert doubled == pytest.approx(doubled.round())


@pytest.mark.parametrize("cell_type", ["triangle6", "quad9", "tetra10", "hexahedron20", "hexahedron27"])
def test_the_nodes_between_corners_may_come_in_any_order(tmp_path, cell_type):
    points, measure = curved_cell(cell_type)
    corners = {"tri": 3, "qua": 4, "tet": 4, "hex": 8}[cell_type[:3]]
    nodes = np.r_[:corners, np.roll(np.arange(corners, len(points)), 1)]
    assert_measure(read_mesh(written(tmp_path / "a.vtu", points, {cell_type: [nodes]})), measure)


def test_thin_cells_keep_their_shape_where_they_bend_by_more_than_their_thickness(tmp_path):
    source = skfem.MeshQuad2.from_mesh(skfem.MeshQuad.init_tensor([0, 1], [0, 1e-4]))
    x, y = source.doflocs
    points = np.column_stack([x, y + x * (1 - x), 0 * x])
    mesh = read_mesh(written(tmp_path / "a.vtu", points, {"quad9": source.dofs.element_dofs.T}))
    assert_measure(mesh, 1e-4)


def test_a_concave_quadrilateral_in_a_mixed_mesh_is_cut_inside(tmp_path):
    points = [[0, 0, 0], [2, 0, 0], [0.5, 0.5, 0], [0, 2, 0], [1, -1, 0]]
    cells = {"quad": [[1, 2, 3, 0]], "triangle": [[0, 4, 1]]}
    mesh = read_mesh(written(tmp_path / "a.vtu", points, cells, cell_data={"material": [[4], [5]]}))
    assert_measure(mesh, 2)
    assert counts(mesh.subdomains) == {"4": 2, "5": 1}


def test_mixed_curved_cells_keep_their_shape(tmp_path):
    points, measure = curved_cell("quad8")
    points = np.vstack([points, [[-1, 0, 0], [-0.5, 0.5, 0], [-0.5, 0, 0]]])
    cells = {"quad8": [range(8)], "triangle6": [[0, 3, 8, 7, 9, 10]]}
    assert_measure(read_mesh(written(tmp_path / "a.vtu", points, cells)), measure + 0.5)


@pytest.mark.parametrize("seed", range(5))
def test_mixed_solids_become_tetrahedra_that_fit(tmp_path, seed):
    points = np.vstack([CUBE, [[0.5, 0.5, 2], [2, 0, 0], [2, 1, 0]]])
    cells = {
        "hexahedron": range(8),
        "pyramid": [4, 5, 6, 7, 8],
        "wedge": [1, 9, 5, 2, 10, 6],
        "quad": range(4),
    }
    order = np.random.default_rng(seed).permutation(len(points))
    cells = {name: [np.argsort(order)[list(nodes)]] for name, nodes in cells.items()}
    mesh = read_mesh(
        written(tmp_path / "a.vtu", points[order], cells, cell_data={"id": [[1], [2], [3], [4]]})
    )
    assert_measure(mesh, 1 + 1 / 3 + 1 / 2)
    assert len(mesh.boundary_facets()) == 2 * 4 + 4 + (2 * 2 + 2)
    assert counts(mesh.boundaries) == {"4": 2}
    assert skfem.Basis(mesh, mesh.elem(), elements="2").dx.sum() == pytest.approx(1 / 3)


def test_the_ends_of_a_line_are_boundaries(tmp_path):
    cells = {"line": [[2, 0], [0, 1]], "vertex": [[1], [2]]}
    points = [[1, 5, 0], [3, 5, 0], [0, 5, 0]]
    mesh = read_mesh(written(tmp_path / "a.vtu", points, cells, cell_data={"tag": [[1, 1], [7, 8]]}))
    assert_measure(mesh, 3)
    assert (centre(mesh, "7"), centre(mesh, "8")) == ([3], [0])


@pytest.mark.parametrize("suffix", ["mesh", "meshb", "vtu", "vtk", "xdmf", "avs"])
def test_integer_cell_data_are_tags(tmp_path, suffix):
    cells, tags = {"line": [[1, 2]], "triangle": HALVES}, {"ref": [np.array([8]), np.array([0, 2])]}
    mesh = read_mesh(written(tmp_path / f"a.{suffix}", SQUARE, cells, cell_data=tags))
    assert centre(mesh, "8") == [1, 0.5]
    assert {name: cells.tolist() for name, cells in mesh.subdomains.items()} == {"0": [0], "2": [1]}


def test_several_integer_arrays_are_told_apart(tmp_path):
    data = {"material": [[1, 2]], "rank": [[1, 1]], "heat": [[1.0, 2.0]]}
    mesh = read_mesh(written(tmp_path / "a.vtu", SQUARE, {"triangle": HALVES}, cell_data=data))
    assert counts(mesh.subdomains) == {"material:1": 1, "material:2": 1, "rank:1": 2}


def test_med_families_keep_their_names(tmp_path):
    tags = {"cell_tags": [np.array([-1]), np.array([-2, 0])]}
    source = meshio.Mesh(SQUARE, {"line": [[1, 2]], "triangle": HALVES}, cell_data=tags)
    source.cell_tags = {-1: ["right", "wall"], -2: ["core"]}
    source.write(tmp_path / "a.med")
    mesh = read_mesh(tmp_path / "a.med")
    assert (counts(mesh.boundaries), counts(mesh.subdomains)) == ({"right": 1, "wall": 1}, {"core": 1})


def test_su2_markers_keep_their_names(tmp_path, capfd):
    text = "NDIME= 2\nNELEM= 1\n9 0 1 2 3 0\nNPOIN= 4\n0 0 0\n1 0 1\n1 1 2\n0 1 3\nNMARK= 2\n"
    text += "MARKER_TAG= inlet\nMARKER_ELEMS= 1\n3 3 0\nMARKER_TAG= wall\nMARKER_ELEMS= 1\n3 0 1\n"
    (tmp_path / "a.su2").write_text(text, "utf-16", newline="\r\n")
    mesh = read_mesh(tmp_path / "a.su2")
    assert (centre(mesh, "inlet"), centre(mesh, "wall")) == ([0, 0.5], [0.5, 0])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex])
@pytest.mark.parametrize("name", ["a.vtu", "a.msh"])
def test_meshes_that_scikit_fem_saved_keep_their_names(tmp_path, kind, name):
    source = kind().refined().with_boundaries({"right": lambda x: x[0] == 1})
    source = source.with_subdomains({"half": lambda x: x[0] < 0.5})
    source.save(tmp_path / name)
    mesh = read_mesh(tmp_path / name)
    assert (centre(mesh, "right")[0], counts(mesh.boundaries)) == (1, counts(source.boundaries))
    assert mesh.subdomains["half"].tolist() == source.subdomains["half"].tolist()


def test_the_mesh_of_a_time_series(tmp_path):
    with meshio.xdmf.TimeSeriesWriter(tmp_path / "a.xdmf", "XML") as series:
        series.write_points_cells(SQUARE, [("triangle", np.array(HALVES))])
        series.write_data(0.0, {"u": np.ones(4)})
    assert_measure(read_mesh(tmp_path / "a.xdmf"), 1)


def test_xdmf_tags_in_grids_of_their_own(tmp_path):
    def grid(kind, cells, rest):
        nodes = " ".join(map(str, np.ravel(cells)))
        data = f'<DataItem Dimensions="{len(cells)} {len(cells[0])}" NumberType="Int">{nodes}</DataItem>'
        return f'<Grid><Topology TopologyType="{kind}">{data}</Topology>{rest}</Grid>'

    geometry = '<Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0 1 0 1 1 0 1</DataItem></Geometry>'
    tag = '<Attribute Name="{}" Center="Cell"><DataItem NumberType="Int">{}</DataItem></Attribute>'
    grids = grid("Triangle", HALVES, geometry) + grid("Triangle", HALVES[1:], tag.format("cells", 3))
    grids += grid("PolyLine", [[2, 1]], tag.format("facets", 8))
    (tmp_path / "a.xdmf").write_text(f'<Xdmf Version="3.0"><Domain>{grids}</Domain></Xdmf>')
    mesh = read_mesh(tmp_path / "a.xdmf")
    assert_measure(mesh, 1)
    assert (centre(mesh, "8"), mesh.subdomains["3"].tolist()) == ([1, 0.5], [1])


def test_flac3d_groups_in_a_later_block(tmp_path):
    lines = [f"G {k + 1} {x} {y} {z}" for k, (x, y, z) in enumerate([*CUBE, [0.5, 0.5, 2]])]
    lines += ["Z B8 1 1 2 4 5 3 8 6 7", "Z P5 2 5 6 8 9 7", 'ZGROUP "roof" SLOT 1', " 2"]
    (tmp_path / "a.f3grid").write_text("\n".join(lines))
    mesh = read_mesh(tmp_path / "a.f3grid")
    (roof,) = mesh.subdomains.values()
    assert skfem.Basis(mesh, mesh.elem(), elements=roof).dx.sum() == pytest.approx(1 / 3)


FACE_CENTRES = {
    "bottom": [0.5, 0.5, 0],
    "top": [0.5, 0.5, 1],
    "front": [0.5, 0, 0.5],
    "right": [1, 0.5, 0.5],
    "back": [0.5, 1, 0.5],
    "left": [0, 0.5, 0.5],
}


def test_abaqus_sets_surfaces_and_includes(tmp_path):
    nodes = [f"{k + 11}, {x}, {y}, {z}" for k, (x, y, z) in enumerate(CUBE)]
    (tmp_path / "nodes.inp").write_text("\n".join(["*Node", *nodes]))
    lines = ["*Heading", "** a cube", "*Include, input=nodes.inp", "*Element, type=DC3D8, elset=Steel"]
    lines += ["5, 11, 12, 13, 14,", "15, 16, 17, 18", "*Elset, elset=_s, internal", "STEEL"]
    lines += ["*Nset, nset=lid, generate", "15, 18, 1"]
    for number, name in enumerate(FACE_CENTRES, 1):
        lines += [f"*Surface, type=ELEMENT, name={name}", f"_s, S{number}"]
    (tmp_path / "a.inp").write_text("\n".join(lines), "utf-8-sig")
    mesh = read_mesh(tmp_path / "a.inp")
    assert {name: centre(mesh, name) for name in mesh.boundaries} == FACE_CENTRES | {"lid": [0.5, 0.5, 1]}
    assert counts(mesh.subdomains) == {"Steel": 1}
    (tmp_path / "a.inp").write_text("\n".join([*lines, "*Instance, name=a", "1., 0., 0."]))
    with pytest.raises(ValueError, match="moved"):
        read_mesh(tmp_path / "a.inp")


def exodus(path, points, kind, sides):
    """One cell in block 7, with a side set for each of `sides`, whose id is 10 times the side."""
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        names = itertools.count()

        def put(name, values):
            values = np.asarray(values)
            values = values.astype("i4") if values.dtype.kind == "i" else values
            dims = [file.createDimension(f"d{next(names)}", n).name for n in values.shape]
            file.createVariable(name, values.dtype, dims)[:] = values

        file.createDimension("num_dim", points.shape[1])
        put("eb_prop1", [7])
        put("eb_names", np.frombuffer(b"core\0\0", "S1")[None])
        put("ss_prop1", [10 * side for side in sides])
        for number, side in enumerate(sides, 1):
            put(f"elem_ss{number}", [1])
            put(f"side_ss{number}", [side])
        put("connect1", [np.arange(len(points)) + 1])
        file["connect1"].elem_type = kind
        put("coord", points.T)
    return path


def test_exodus_side_sets_and_order_of_nodes(tmp_path):
    mesh = read_mesh(exodus(tmp_path / "a.exo", CUBE, "HEX8", range(1, 7)))
    expected = [FACE_CENTRES[face] for face in ("front", "right", "back", "left", "bottom", "top")]
    assert [centre(mesh, str(10 * side)) for side in range(1, 7)] == expected
    assert counts(mesh.subdomains) == {"core": 1}
    points, measure = curved_cell("hexahedron20")
    path = exodus(tmp_path / "b.exo", points[np.r_[:12, 16:20, 12:16]], "HEX20", [1])
    assert_measure(read_mesh(path), measure)
    path.write_bytes(path.read_bytes()[:-16])
    with pytest.raises(ValueError, match="cut short"):
        read_mesh(path)


@pytest.mark.parametrize(
    ("kind", "dim", "side", "expected"),
    [("QUAD4", 2, 3, [0.5, 1]), ("SHELL4", 3, 3, [0.5, 0]), ("SHELL4", 2, 6, [0, 0.5])],
)
def test_the_edges_of_an_exodus_shell_count_from_three(tmp_path, kind, dim, side, expected):
    mesh = read_mesh(exodus(tmp_path / "a.exo", SQUARE[:, :dim], kind, [side]))
    assert centre(mesh, str(10 * side)) == expected


@pytest.mark.parametrize(
    ("points", "cells", "cause"),
    [
        (CUBE, {"triangle": [[0, 1, 2], [0, 2, 7]]}, "surface in 3D"),
        (CUBE, {"line": [[0, 1], [1, 2]]}, "curve"),
        (CUBE, {"vertex": [[0]]}, "no cells"),
        (SQUARE, {"triangle": [[0, 1, 9]]}, "points that it does not have"),
        (SQUARE, {"triangle": [[0, 1, 2], [0, 3, 3]]}, "flat or tangled"),
        (SQUARE, {"quad": [[0, 1, 3, 2]]}, "flat or tangled"),
        (SQUARE * [1, np.nan, 1], {"triangle": HALVES}, "NaN"),
        ([*SQUARE, [2, 0, 0]], {"triangle": [*HALVES, [0, 2, 4]]}, "overlap"),
        ([*SQUARE, [-1, 0.5, 0]], {"polygon": [range(5)]}, "polygon cells of 5 nodes"),
        (np.zeros((10, 3)), {"VTK_LAGRANGE_TRIANGLE": [range(10)]}, "triangle cells of 10 nodes"),
    ],
)
def test_meshes_that_cannot_be_used_are_refused(tmp_path, points, cells, cause):
    with pytest.raises(ValueError, match=f"a.vtu.*{cause}"):
        read_mesh(written(tmp_path / "a.vtu", points, cells))


def test_wrong_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match="a.msh"):
        read_mesh(tmp_path / "a.msh")
    (tmp_path / "a.geo").write_text("Point(1) = {0, 0, 0};")
    with pytest.raises(ValueError, match="'.geo' is not.*'.msh'"):
        read_mesh(tmp_path / "a.geo")


def test_a_vtk_file_cut_among_its_cell_types(tmp_path):
    text = "# vtk DataFile Version 2.0\na\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 4 double\n"
    text += "0 0 0 1 0 0 1 1 0 0 1 0\nCELLS 2 8\n3 0 1 2\n3 0 2 3\nCELL_TYPES 2\n5\n"
    (tmp_path / "a.vtk").write_text(text)
    with pytest.raises(ValueError, match="1 of its 2 cells.*cut short"):
        read_mesh(tmp_path / "a.vtk")


def test_a_notebook_sees_skipped_cells_as_an_error_and_none_of_meshios_remarks(tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setattr("rich.jupyter.display", lambda *content: shown.append(content))
    path = written(tmp_path / "a.vtu", SQUARE, {"triangle": HALVES})
    meshio.read(path).write(path, binary=False)
    assert shown.pop()  # meshio's remark on ASCII files
    path.write_text(path.read_text().replace("5\n5\n", "5\n6\n"))  # 6 is a strip of triangles.
    with pytest.raises(ValueError, match="1 of its 2 cells.*meshio skips"):
        read_mesh(path)
    assert not shown
    meshio.Mesh(SQUARE, {"triangle": HALVES}).write(path, binary=False)
    assert shown


def test_vtu_of_version_2(tmp_path):
    path = written(tmp_path / "a.vtu", SQUARE, {"triangle": HALVES})
    path.write_text(path.read_text().replace('version="0.1"', 'version="2.2"'))
    assert_measure(read_mesh(path), 1)


@pytest.mark.parametrize("version", ["3.0", "5.1"])
def test_a_structured_vtk_grid(tmp_path, version):
    grid = "DATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 1\nSPACING 1 3 1\nORIGIN 0 0 0\n"
    (tmp_path / "a.vtk").write_text(f"# vtk DataFile Version {version}\na\nASCII\n{grid}")
    assert_measure(read_mesh(tmp_path / "a.vtk"), 6)


def test_medit_text_keeps_all_its_digits(tmp_path):
    text = "MeshVersionFormatted 1\nDimension 2\nVertices\n3\n0 0 0\n0.1 0 0\n0 1 0\nTriangles\n1\n1 2 3 0\nEnd\n"
    (tmp_path / "a.mesh").write_text(text)
    assert read_mesh(tmp_path / "a.mesh").p[0].tolist() == [0, 0.1, 0]


def test_obj_with_normals_and_groups(tmp_path):
    text = (
        "v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nvt 0 0\nvn 0 0 1\nf 1/1/1 2/1/1 3/1/1\ng hot\nf 1//1 3//1 4//1\n"
    )
    (tmp_path / "a.obj").write_text(text)
    mesh = read_mesh(tmp_path / "a.obj")
    assert {name: cells.tolist() for name, cells in mesh.subdomains.items()} == {"hot": [1]}


def test_nastran_bulk_data_alone_in_one_coordinate_system(tmp_path):
    text = (
        "$ a triangle\nGRID,1,0,0.,0.,0.\nGRID,2,{},2.,0.,0.\nGRID,3,0,0.,1.,0.\nCTRIA3,1,7,1,2,3\nENDDATA\n"
    )
    (tmp_path / "a.bdf").write_text(text.format(0))
    assert_measure(read_mesh(tmp_path / "a.bdf"), 1)
    (tmp_path / "a.bdf").write_text(text.format(4))
    with pytest.raises(ValueError, match="coordinate system"):
        read_mesh(tmp_path / "a.bdf")


def test_nastran_continuation_lines_without_a_mark(tmp_path):
    rows = [["GRID", k, "", *point] for k, point in enumerate(CUBE, 1)]
    rows += [["CHEXA", 1, 1, *range(1, 7)], ["", 7, 8], ["ENDDATA"]]
    (tmp_path / "a.bdf").write_text("\n".join("".join(f"{field:<8}" for field in row) for row in rows))
    assert_measure(read_mesh(tmp_path / "a.bdf"), 1)


def test_a_second_tecplot_zone_is_not_dropped(tmp_path):
    path = simple_file(tmp_path, "dat", 2)
    text = path.read_text()
    path.write_text(text + text[text.index("ZONE") :])
    with pytest.raises(ValueError, match="2 zones"):
        read_mesh(path)


def test_abaqus_part_and_assembly_keep_their_own_sets_and_nodes(tmp_path):
    lines = ["*Part, name=P", "*Node", *(f"{k}, {x}, {y}" for k, (x, y, _) in enumerate(SQUARE, 1))]
    lines += ["*Element, type=DC2D4", "1, 1, 2, 3, 4", "*Nset, nset=Set-1", "1, 2", "*Nset, nset=a", "set-1"]
    lines += ["*Elset, elset=_S, internal", "1,", "*Surface, type=ELEMENT, name=Surf-1", "_S, S1"]
    lines += ["*End Part", "*Assembly, name=A", "*Instance, name=P-1, part=P", "*End Instance"]
    lines += ["*Node", "1, 5., 5.", "*Nset, nset=RP", "1,", "*Nset, nset=Set-1, instance=P-1", "3, 4"]
    lines += ["*Nset, nset=b", "P-1.Set-1", "*Elset, elset=_S, internal, instance=P-1", "1,"]
    lines += ["*Surface, type=ELEMENT, name=Surf-1", "_S, S3", "*End Assembly"]
    (tmp_path / "a.inp").write_text("\n".join(lines))
    mesh = read_mesh(tmp_path / "a.inp")
    heights = {name: centre(mesh, name)[1] for name in mesh.boundaries}
    assert heights == {"P-1.Set-1": 0, "a": 0, "b": 0, "Set-1": 1, "P-1.Surf-1": 0, "Surf-1": 1}


def test_an_exodus_file_is_called_cut_short_wherever_it_ends(tmp_path):
    import netCDF4

    with netCDF4.Dataset(path := tmp_path / "a.e", "w", format="NETCDF3_64BIT_OFFSET") as file:
        for name, size in {"num_dim": 2, "nodes": 4, "cells": 2, "corners": 3}.items():
            file.createDimension(name, size)
        file.createVariable("coord", "f8", ("num_dim", "nodes"))[:] = np.asarray(SQUARE)[:, :2].T
        file.createVariable("connect1", "i4", ("cells", "corners"))[:] = np.asarray(HALVES) + 1
        file["connect1"].elem_type = "TRI3"
    assert_measure(read_mesh(path), 1)
    data = path.read_bytes()
    for end in range(8, len(data), 8):
        path.write_bytes(data[:end])
        with pytest.raises(ValueError, match="cut short"):
            read_mesh(path)
