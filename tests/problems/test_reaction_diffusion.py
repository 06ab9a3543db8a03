import numpy as np
import pytest
import skfem
import torch

import torchpod as tp
from tests.cases import DIMENSIONS, box, model

HALVES = box("triangle", 4).with_subdomains(
    {"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5, "c": lambda x: x[1] < 0.5}
)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"diffusion": {}}, "no species"),
        ({"diffusion": {"u": -1}}, "negative"),
        ({"diffusion": {"u": "k"}, "parameters": {"k": -2}}, "negative"),
        ({"initial": {"u": "u"}}, "uses the species 'u'.* reaction and flux alone"),
        ({"capacity": {"u": "1 + u*t"}}, "uses t"),
        ({"capacity": {"u": "1 + t"}}, "uses t"),
        ({"capacity": {"u": 0}}, "capacity must be positive"),
        ({"capacity": {"u": {"a": 1}}}, "capacity.*16 cells without"),
        ({"velocity": {"u": 1}}, "list of 2"),
        ({"velocity": {"u": {"a": [1, 0], "c": [0, 1]}}}, r"velocity\['u'\]\['c'\] overlaps"),
        ({"diffusion": {"u": [1, 2]}}, "2 x 2 matrix"),
        ({"diffusion": {"u": [[1, "x/2"], ["y/2", 1]]}}, "must be symmetric"),
        ({"diffusion": {"u": [[1, 2], [2, 1]]}}, "eigenvalue -1.*semidefinite"),
        ({"symmetry": "spherical"}, "needs a mesh in 1D"),
        ({"symmetry": "cylinder"}, "Did you mean 'cylindrical'"),
        ({"symmetry": "cylindrical", "periodic": "x"}, "cannot be periodic"),
        ({"symmetry": "cylindrical", "flux": {"left": {"u": 1}}}, "no area"),
        ({"diffusion": {"x": 1}}, "reserved"),
        ({"diffusion": {"u": {"a": 1}}}, "16 cells without"),
        ({"diffusion": {"u": {"a": 1, "b": 1, "c": 1}}}, "overlaps"),
        ({"diffusion": {"u": {"core": 1}}}, "no such region.*'a', 'b', 'c'"),
        ({"parameters": {"u": 1}}, "both a species and a parameter"),
        ({"parameters": {"k": float("nan")}}, "not finite"),
        ({"reaction": {"w": 1}}, "unknown species 'w'"),
        ({"reaction": {"u": "z"}}, "'z' is unknown"),
        ({"dirichlet": {"rigth": {"u": 0}}}, "Did you mean 'right'.*'left'"),
        ({"dirichlet": {"left": {"u": 0}}, "flux": {"left": {"u": 1}}}, "two conditions"),
        ({"dirichlet": {"left": {"u": 0}}, "periodic": ("x",)}, "periodic sides"),
        ({"dirichlet": {"all": {"u": 0}}, "flux": {"left": {"u": 1}}}, "no effect"),
        ({"diffusion": {"u": "log(k)"}, "parameters": {"k": 0}}, "diffusion.*not finite"),
        ({"periodic": ("z",)}, "periodic='z'"),
        ({"degree": 3}, "degree=3"),
    ],
)
def test_a_mistake_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        tp.ReactionDiffusion(HALVES, **{"diffusion": {"u": 1}, **arguments})


def test_a_condition_without_its_species_is_shown_with_it():
    with pytest.raises(TypeError, match=r"\{'T': 0\}.*left.T = 0"):
        tp.ReactionDiffusion(HALVES, diffusion={"T": 1}, dirichlet={"left": 0})


def test_a_named_boundary_wins_over_all():
    fom = model("triangle", 4, diffusion={"u": 1}, dirichlet={"left": {"u": 2}, "all": {"u": 1}})
    start, (x, y) = fom.solve([0.0]).states[0, 0], fom.nodes.T
    assert torch.equal(start, torch.where(x == 0, 2.0, ((x == 1) | (y == 0) | (y == 1)).double()))


def test_a_region_may_be_a_mask_but_not_empty():
    mesh = box("line", 4).with_subdomains({"last": np.arange(4) == 3, "none": lambda x: x[0] > 2})
    fom = tp.FullModel(tp.ReactionDiffusion(mesh, diffusion={"u": 1}, reaction={"u": {"last": "x"}}))
    assert float((fom.mass @ fom.solve([0, 1]).states[-1, 0]).sum()) == pytest.approx(7 / 32)
    with pytest.raises(ValueError, match="no cells"):
        tp.ReactionDiffusion(mesh, diffusion={"u": 1}, reaction={"u": {"none": 1}})


def test_intervals_through_unsorted_points_are_refused():
    with pytest.raises(ValueError, match="overlap.*Sort"):
        tp.ReactionDiffusion(skfem.MeshLine(np.array([0, 0.7, 0.2, 1])), diffusion={"u": 1})
    for mesh in (skfem.MeshLine(np.array([1, 0.7, 0])), skfem.MeshLine().refined(2)):
        assert float(
            tp.FullModel(tp.ReactionDiffusion(mesh, diffusion={"u": 1})).mass.values().sum()
        ) == pytest.approx(1)


@pytest.mark.parametrize("kind", ["triangle", "tetra"])
def test_a_mesh_that_folds_over_itself_is_refused(kind):
    mesh = box(kind, 4)
    points = mesh.p.copy()
    points[0, (points == 0.5).all(axis=0)] = 0.9
    with pytest.raises(ValueError, match="overlap.*inverted"):
        tp.ReactionDiffusion(type(mesh)(points, mesh.t), diffusion={"u": 1})


def test_sides_that_do_not_match_cannot_be_joined():
    mesh = skfem.MeshTri().refined(2).refined([0, 1])
    with pytest.raises(ValueError, match="do not match"):
        tp.FullModel(tp.ReactionDiffusion(mesh, diffusion={"u": 1}, periodic=("x", "y")))


@pytest.mark.parametrize("kind", DIMENSIONS)
@pytest.mark.parametrize("degree", [1, 2])
def test_the_grid_interpolates_polynomials_and_tiles_the_domain(kind, degree):
    grid = model(kind, 3, degree=degree, diffusion={"u": 1}).discretisation.space.grid
    points = np.vstack([np.random.default_rng(0).random((30, DIMENSIONS[kind])), np.ones(DIMENSIONS[kind])])
    nodes, weights = grid.interpolation(points)
    exact = [(1 + p.sum(axis=1)) ** degree for p in (grid.points, points)]
    assert (exact[0][nodes] * weights).sum(axis=1) == pytest.approx(exact[1])
    corners = grid.points[grid.linear_cells()]
    if kind in ("triangle", "tetra"):
        volumes = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / (2 if kind == "triangle" else 6)
    else:
        volumes = np.ptp(corners, axis=1).prod(axis=1)
    assert volumes == pytest.approx(1 / len(volumes))
    with pytest.raises(ValueError, match="outside the mesh"):
        grid.interpolation(points + 1e-3)
