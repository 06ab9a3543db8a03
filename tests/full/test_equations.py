"""Capacity, flow, the wider diffusion and round bodies, against manufactured and exact solutions."""

import math
import warnings

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import skfem
import sympy
import torch

import torchpod as tp
from tests.cases import DIMENSIONS, box, gap, model, times
from torchpod.full.operators.sources import jacobian, sources
from torchpod.problems.equations import DOMAIN

TERMS = {
    "capacity": ("line", {"capacity": "2 + sin(3*x)"}),
    "flow": ("triangle", {"capacity": "2", "velocity": ["y", "-x*(1 + t)"]}),
    "flow in the state": ("line", {"velocity": ["u"]}),
    "diffusion in the state": ("quad", {"diffusion": "1 + u**2"}),
    "matrix": ("triangle", {"diffusion": [["1 + x", "y/2"], ["y/2", "2"]]}),
    "matrix and flow in 3D": (
        "hexahedron",
        {"diffusion": [[2, 1, 0], [1, 3, 0], [0, 0, "1 + x"]], "velocity": [1, "z", 0]},
    ),
    "cylinder": ("triangle", {"symmetry": "cylindrical", "velocity": [0, "1 - x**2"]}),
    "sphere": ("line", {"symmetry": "spherical", "capacity": "1 + x", "diffusion": "exp(u)"}),
}


def manufactured(kind, cells, degree, capacity=1, velocity=None, diffusion=1, symmetry=None):
    """The model whose solution is cos(x^2 + y + z + t)."""
    axes, t = sympy.symbols("x y z")[: DIMENSIONS[kind]], sympy.Symbol("t")
    u = sympy.cos(axes[0] ** 2 + sum(axes[1:]) + t)
    c, v, d = (sympy.sympify(value, {"u": u}) for value in (capacity, velocity or [0] * len(axes), diffusion))
    slope, r = (
        sympy.Matrix([u.diff(a) for a in axes]),
        axes[0] ** {"cylindrical": 1, "spherical": 2}.get(symmetry, 0),
    )
    flux = (sympy.Matrix(d) if isinstance(d, list) else d) * slope
    source = c * (u.diff(t) + slope.dot(v)) - sum(
        (r * f).diff(a) / r for f, a in zip(flux, axes, strict=True)
    )
    return model(
        kind,
        cells,
        degree=degree,
        capacity={"u": capacity},
        velocity=velocity and {"u": velocity},
        diffusion={"u": diffusion},
        symmetry=symmetry,
        reaction={"u": str(source)},
        dirichlet={"all": {"u": str(u)}},
        initial={"u": str(u)},
    )


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("name", TERMS)
def test_each_term_converges_at_the_full_rate(name, degree, monkeypatch):
    monkeypatch.setattr(
        "torchpod.full.operators.sources.enabled", lambda: False
    )  # a compilation would outlast the solves
    (kind, terms), errors = TERMS[name], []
    for cells in {1: (8, 16), 2: (4, 8), 3: (2, 4)}[DIMENSIONS[kind]]:
        fom = manufactured(kind, cells, degree, **terms)
        points, state = (
            fom.discretisation.space.quadrature(DOMAIN),
            fom.solve([0, 0.1], rtol=1e-5).states[-1, 0],
        )
        exact = (points.x[:, 0] ** 2 + points.x[:, 1:].sum(dim=1) + 0.1).cos()
        errors.append(math.sqrt(points.weights @ (points.evaluate(state) - exact) ** 2))
    assert math.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.25)


def test_the_jacobian_of_transport_is_its_derivative_on_curved_cells():
    problem = tp.ReactionDiffusion(
        skfem.MeshTri2.init_circle(1),
        diffusion={"u": [["2 + v^2", "u*v"], ["v*u", "3 + x"]], "v": "exp(u)"},
        velocity={"v": ["u", "v*y"]},
    )
    fom = tp.FullModel(problem)
    u, v = torch.rand(2, 2, len(fom.nodes), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    found = sources(fom.discretisation)
    assert len(found) == 3
    for source in found:
        slope = (source.load(0, {}, u + 1e-6 * v) - source.load(0, {}, u - 1e-6 * v)) / 2e-6
        assert gap(torch.from_numpy(jacobian(source, 0, {}, u) @ v.flatten().numpy()), slope.flatten()) < 1e-8


def test_means_and_norms_carry_the_weight_of_a_round_body():
    mesh = box("triangle", 4).with_subdomains({"core": lambda x: x[0] < 0.5})
    fom = tp.FullModel(tp.ReactionDiffusion(mesh, diffusion={"u": 1}, symmetry="cylindrical"))
    r = fom.nodes[:, :1].T
    means = [float(fom.mean(r, over=over)) for over in (None, "core", "top", "right", "all")]
    assert means == pytest.approx([2 / 3, 1 / 3, 2 / 3, 1, 5 / 6])
    assert float(fom.norm(r, "L2")) == pytest.approx(math.sqrt(math.pi / 2))
    with pytest.raises(ValueError, match="over='cor'.*Did you mean 'core'"):
        fom.mean(r, over="cor")


def test_the_radius_is_checked():
    with pytest.raises(ValueError, match="radius cannot be negative"):
        tp.ReactionDiffusion(box("line", 4, low=-1), diffusion={"u": 1}, symmetry="spherical")
    with pytest.warns(UserWarning, match="at radius 0"):
        model(diffusion={"u": 1}, symmetry="spherical", dirichlet={"left": {"u": 1}})


def test_a_mesh_that_is_too_coarse_for_the_flow_is_told_how_fine_to_be():
    data = {"degree": 1, "capacity": {"u": 2}, "velocity": {"u": [3]}, "diffusion": {"u": 0.1}}
    with pytest.warns(UserWarning, match="Péclet number is 3 .* 0.033 long instead of 0.1"):
        model(cells=10, **data).solve([0, 1])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model(cells=30, **data).solve([0, 1])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"capacity": {"u": "x - 0.5"}}, "capacity must be positive"),
        ({"diffusion": {"u": [[1, "2*x"], ["2*x", 1]]}}, "eigenvalue -0.99.*semidefinite"),
        ({"diffusion": {"u": "u - 1"}}, "is -1 .*cannot be negative"),
        ({"diffusion": {"u": "1 - u"}, "reaction": {"u": "1 + x"}}, r"at t = 0\.\d.*cannot be negative"),
    ],
)
def test_a_coefficient_of_the_wrong_sign_is_named(data, message):
    with pytest.raises(ValueError, match=message):
        model("triangle", 2, **{"diffusion": {"u": 1}, **data}).solve([0, 2], rtol=1e-4)


def test_a_stiffness_need_not_be_symmetric():
    upwind = sp.diags([-31.0, 32.0, -1.0], [-1, 0, 1], shape=(30, 30))
    start = np.sin(np.linspace(0, 3, 30))
    fom = tp.FullModel.from_matrices(sp.identity(30), upwind, initial={"u": start})
    run = fom.solve(times(1, 41))
    exact = torch.from_numpy(scipy.linalg.expm(-0.5 * upwind.toarray()) @ start)
    assert gap(run.states[20, 0], exact) < 1e-7
    assert gap(tp.reduce(fom, [run]).solve(run.t).states[20, 0], exact) < 1e-4
    with pytest.raises(ValueError, match="change its sign"):
        tp.FullModel.from_matrices(sp.identity(30), -upwind)
    laplacian = model(diffusion={"u": 1})
    with pytest.raises(ValueError, match="both triangles"):
        tp.FullModel.from_matrices(laplacian.mass, laplacian.stiffness.to_dense().triu())
