"""Boundaries and regions of the formats that keep them apart from the cells."""

import gzip
import itertools

import meshio
import numpy as np
import pytest
import skfem

from torchpod.files.meshes import read_mesh

pytestmark = pytest.mark.filterwarnings("error")


def centres(mesh):
    """For each boundary, its number of facets and their centre."""
    return {
        name: (len(facets), *mesh.p[:, mesh.facets[:, facets]].mean((1, 2)).round(6).tolist())
        for name, facets in mesh.boundaries.items()
    }


def dolfin_square(path, cells=4):
    """Writes the unit square. Gives its cells' sides as DOLFIN orders them, and a tag for any side."""
    source = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    meshio.Mesh(source.p.T, {"triangle": source.t.T[:, ::-1]}).write(path)
    sides = [[(b, c), (a, c), (a, b)] for a, b, c in np.sort(source.t.T).tolist()]
    return sides, lambda side: {0.0: 7, 0.5: 8}.get(np.ptp(x := source.p[0, side]) or x[0], 0)


def function(dim, tags):
    entities = "".join(f'<entity index="{k}" value="{tag}"/>' for k, tag in enumerate(tags))
    return f'<dolfin><mesh_function type="uint" dim="{dim}" size="{len(tags)}">{entities}</mesh_function></dolfin>'


def test_dolfin_functions_beside_the_mesh(tmp_path):
    sides, tag = dolfin_square(tmp_path / "a.xml")
    facets = sorted({*itertools.chain(*sides)})
    regions = [4 if cell[0][1] < 15 else 5 for cell in sides]
    (tmp_path / "a_physical_region.xml").write_text(function(2, regions))
    (tmp_path / "a_facet_region.xml").write_text(function(1, [tag(facet) for facet in facets]))
    dolfin_square(tmp_path / "a_fine.xml", 8)
    (tmp_path / "a_fine_physical_region.xml").write_text(function(2, [1] * 128))
    mesh = read_mesh(tmp_path / "a.xml")
    assert centres(mesh) == {"7": (4, 0, 0.5), "8": (4, 0.5, 0.5)}
    assert {name: mesh.p[0, mesh.t[:, cells]].max() for name, cells in mesh.subdomains.items()} == {
        "4": 0.5,
        "5": 1,
    }


@pytest.mark.parametrize(("missing", "cause"), [(0, "inside a region"), (1, "do not fit")])
def test_dolfin_facets_that_cannot_be_placed_are_warned_of(tmp_path, missing, cause):
    sides, tag = dolfin_square(tmp_path / "a.xml")
    as_they_appear = list(dict.fromkeys(itertools.chain(*sides)))[missing:]
    (tmp_path / "a_facet_region.xml").write_text(function(1, [tag(f) % 8 for f in as_they_appear]))
    with pytest.warns(UserWarning, match=f"a_facet_region.xml.*{cause}"):
        assert not read_mesh(tmp_path / "a.xml").boundaries


@pytest.mark.parametrize("inside", [False, True])
def test_dolfin_value_collections(tmp_path, inside):
    path = tmp_path / "a.xml"
    sides, tag = dolfin_square(path)
    values = "".join(
        f'<value cell_index="{cell}" local_entity="{k}" value="{tag(sides[cell][k]) or 2**64 - 1}"/>'
        for cell, k in np.ndindex(len(sides), 3)
    )
    markers = f'<mesh_value_collection type="uint" dim="1">{values}</mesh_value_collection>'
    if inside:
        path.write_text(path.read_text().replace("</mesh>", f"<domains>{markers}</domains></mesh>"))
    else:
        (tmp_path / "a_sides.xml").write_text(f"<dolfin><mesh_function>{markers}</mesh_function></dolfin>")
    assert centres(read_mesh(path)) == {"7": (4, 0, 0.5), "8": (4, 0.5, 0.5)}


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(("width", "face_width"), [(4, 3), (10, 3), (10, 6)])
@pytest.mark.parametrize("neighbours", [[], [1, -1]])
def test_tetgen_face_markers(tmp_path, first, width, face_width, neighbours):
    def write(suffix, header, rows):
        lines = [" ".join(map(str, [k, *row])) for k, row in enumerate(rows, first)]
        (tmp_path / f"a.1.{suffix}").write_text("\n".join([f"{len(rows)} {header}", *lines, "# the end"]))

    corners = 3 * np.eye(4, 3, -1)
    write("node", "3 0 0", [*corners, *((a + b) / 2 for a, b in itertools.combinations(corners, 2))][:width])
    write("ele", f"{width} 1", [[*range(first, first + width), 2.5]])
    faces = {5: [0, 1, 2, 4, 5, 7], -1: [1, 2, 3, 7, 8, 9], 0: [0, 1, 3, 4, 6, 8]}
    write("face", "1", [[*np.add(f[:face_width], first), tag, *neighbours] for tag, f in faces.items()])
    mesh = read_mesh(tmp_path / "a.1.ele")
    assert (centres(mesh), list(mesh.subdomains)) == ({"5": (1, 1, 1, 0), "-1": (1, 1, 1, 1)}, ["2.5"])
    (tmp_path / "a.1.face").write_text("3 1\n1 1 2 3 5\n")
    with pytest.raises(ValueError, match=".face file is cut short"):
        read_mesh(tmp_path / "a.1.node")


NETGEN = """mesh3d\ndimension\n2\ngeomtype\n0\n# surfnr domin domout tlosurf bcprop
facedescriptors\n2\n1 0 0 1 1\n2 0 0 2 2\nsurfaceelements\n2\n 2 1 0 0 3 1 2 3\n 3 2 0 0 3 1 3 4
volumeelements\n0\n{}\npoints\n4\n0 0 0\n1 0 0\n1 1 0\n0 1 0\npointelements\n1\n 1 1
materials\n2\n1 hot core\n2 default\nbcnames\n3\n1\twall\n2\tdefault\n3\twall
face_transparencies\n1\n 2 1.0\nendmesh\ncsgsurfaces 0\n"""


@pytest.mark.parametrize("suffix", ["vol", "vol.gz"])
@pytest.mark.parametrize(
    "edges",
    [
        "edgesegmentsgi2\n3\n" + "\n".join(f"{k} 0 {k} {k + 1} -1 -1 1 0 1 0 1 1" for k in (1, 2, 3)),
        "edgesegmentsgi3\n3\n" + "\n".join(f"{k} {k + 1} -1 -1 0 1 {k - 1}" for k in (1, 2, 3)),
    ],
)
def test_netgen_names(tmp_path, suffix, edges):
    data = NETGEN.format(edges).encode()
    (tmp_path / f"a.{suffix}").write_bytes(gzip.compress(data) if "gz" in suffix else data)
    mesh = read_mesh(tmp_path / f"a.{suffix}")
    assert centres(mesh) == {"wall": (2, 0.5, 0.5), "2": (1, 1, 0.5)}
    assert {name: cells.tolist() for name, cells in mesh.subdomains.items()} == {"hot core": [0], "2": [1]}
