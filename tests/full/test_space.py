import itertools
import math

import numpy as np
import pytest
import skfem
import torch

import torchpod as tp
from tests.cases import DIMENSIONS, gap, model, times
from torchpod.full.operators.sources import jacobian, sources
from torchpod.full.space.quadrature import rule
from torchpod.problems.equations import Place


@pytest.mark.parametrize("kind", DIMENSIONS)
@pytest.mark.parametrize("order", range(1, 15))
def test_rules_are_positive_and_exact(kind, order):
    points, weights = rule(kind, order)
    assert weights.min() > 0
    for powers in itertools.product(range(order + 1), repeat=DIMENSIONS[kind]):
        if sum(powers) in (order - 1, order):
            simplex = math.prod(map(math.factorial, powers)) / math.factorial(sum(powers) + len(powers))
            exact = simplex if kind in ("triangle", "tetra") else 1 / math.prod(p + 1 for p in powers)
            assert weights @ (points**powers).prod(axis=1) == pytest.approx(exact, rel=1e-11)


@pytest.mark.parametrize("kind", DIMENSIONS)
def test_matrices_and_boundaries_integrate_exactly(kind):
    fom = model(kind, 2, diffusion={"u": 1})
    x = fom.nodes[:, 0]
    assert float(x @ (fom.mass @ x)) == pytest.approx(1 / 3)
    assert float(x**2 @ (fom.stiffness @ x**2)) == pytest.approx(4 / 3)
    sides = fom.discretisation.space.quadrature(Place("all", boundary=True))
    assert float(sides.weights @ sides.evaluate(x**2)) == pytest.approx(1 + 2 * (DIMENSIONS[kind] - 1) / 3)


def test_the_papers_mesh_has_its_unknowns():
    fom = tp.FullModel(tp.problems.brusselator(80))
    assert (len(fom.nodes), int((~fom.discretisation.fixed).sum())) == (25921, 51200)


def test_a_curved_cell_keeps_its_shape():
    fom = tp.FullModel(tp.ReactionDiffusion(skfem.MeshTri2.init_circle(3), diffusion={"u": 1}))
    assert float(fom.mass.values().sum()) == pytest.approx(math.pi, rel=1e-5)
    edge = fom.discretisation.space.quadrature(Place("all", boundary=True))
    assert float(edge.weights.sum()) == pytest.approx(2 * math.pi, rel=1e-5)


@pytest.mark.parametrize("kind", ["line", "triangle", "hexahedron"])
@pytest.mark.parametrize("is_flux", [False, True])
def test_the_compiled_load_equals_its_torch_twin_and_has_its_jacobian(kind, is_flux):
    reaction = {"u": "a*u^2*v - exp(-x*t)*u", "v": "u/(1 + v^2) + max(u, 0.5)"}
    source = {"flux": {"all": reaction}} if is_flux else {"reaction": reaction}
    fom = model(kind, 5, parameters={"a": 2}, diffusion={"u": 1, "v": 0.1 * is_flux}, **source)
    (source,), given = sources(fom.discretisation), (0.3, {"a": 1.5})
    u, v = torch.rand(2, 2, len(fom.nodes), dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    fast, source.compiled = source.compiled(*given, u), None
    assert gap(fast, source.load(*given, u)) < 1e-14
    slope = (source.load(*given, u + 1e-8 * v) - source.load(*given, u - 1e-8 * v)) / 2e-8
    assert gap(torch.from_numpy(jacobian(source, *given, u) @ v.flatten().numpy()), slope.flatten()) < 1e-6


def test_the_cubic_is_integrated_as_by_scikit_fem_at_order_8():
    fom = model("triangle", 4, diffusion={"u": 1}, reaction={"u": "u^3"})
    basis = skfem.Basis(fom.problem.mesh, skfem.ElementTriP2(), intorder=8)
    u = np.random.default_rng(0).random(basis.N)
    expected = skfem.LinearForm(lambda v, w: w.u**3 * v).assemble(basis, u=basis.interpolate(u))
    assert sources(fom.discretisation)[0].load(0.0, {}, torch.from_numpy(u)[None])[
        0
    ].numpy() == pytest.approx(expected)


def test_every_sample_mesh_conserves_what_diffuses(samples):
    for path in sorted((samples / "meshes").iterdir()):
        if "surface" not in path.name:
            fom = tp.FullModel(
                tp.ReactionDiffusion(
                    path, diffusion={"u": 1}, flux={"all": {"u": 0}}, initial={"u": "1 + x^2"}
                )
            )
            amounts = fom.solve(times(0.01, 2), rtol=1e-4).states[:, 0] @ (
                fom.mass @ torch.ones_like(fom.nodes[:, 0])
            )
            assert float(amounts[1] / amounts[0]) == pytest.approx(1, abs=1e-6), path.name
