"""What large meshes rely on, tried on small ones: work in parts, on threads, and within memory."""

import dataclasses
import threading
import time

import numpy as np
import pytest
import skfem
import torch
from skfem.helpers import dot, grad

import torchpod as tp
from scripts.bench import module
from tests.cases import gap, model
from torchpod import memory, progress
from torchpod.full.checks import sources as source_checks
from torchpod.full.operators.sources import jacobian, sources
from torchpod.full.space import assembly, quadrature
from torchpod.kernels import load
from torchpod.problems.equations import Place


@pytest.fixture
def in_parts(monkeypatch):
    monkeypatch.setattr(assembly, "_CHUNK", 500)
    monkeypatch.setattr(quadrature, "_PART", 100)
    monkeypatch.setattr(load, "_POINTS_A_THREAD", 1)
    monkeypatch.setattr(source_checks, "_MOST_KEPT", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)


@pytest.mark.parametrize(
    ("kind", "element", "degree"),
    [
        (skfem.MeshLine1, skfem.ElementLineP2, 2),
        (skfem.MeshTri1, skfem.ElementTriP2, 2),
        (skfem.MeshQuad1, skfem.ElementQuad2, 2),
        (skfem.MeshTet1, skfem.ElementTetP2, 2),
        (skfem.MeshHex1, skfem.ElementHex1, 1),
    ],
)
@pytest.mark.parametrize("shaken", [0, 0.03])
def test_the_matrices_are_those_of_scikit_fem(kind, element, degree, shaken, in_parts):
    mesh = kind().refined(2)
    moved = mesh.p + shaken * np.random.default_rng(0).uniform(-1, 1, mesh.p.shape)
    half = np.arange(0, mesh.nelements, 2)
    mesh = dataclasses.replace(mesh, doflocs=moved).with_subdomains({"half": half})
    space = tp.FullModel(tp.ReactionDiffusion(mesh, degree, diffusion={"u": 1})).discretisation.space
    points, weights = quadrature.rule(space.grid.kind, space._base_order)
    place = Place("half", False)
    values = 2 + space.coefficient_points(place)[:, 0]
    for cells, a, mass, stiffness in (
        (None, 0, space.mass, space.stiffness),
        (half, 1, space.mass_matrix(place, values), space.diffusion_matrix(place, values)),
    ):
        basis = skfem.CellBasis(mesh, element(), elements=cells, quadrature=(points.T, weights))
        for found, form in ((mass, lambda u, v: u * v), (stiffness, lambda u, v: dot(grad(u), grad(v)))):
            peer = skfem.BilinearForm(lambda u, v, w, f=form, a=a: (1 + a + a * w.x[0]) * f(u, v))
            expected = peer.assemble(basis)
            assert abs(found - expected).max() < 1e-13 * abs(expected).max()


@pytest.mark.parametrize("kind", ["triangle", "hexahedron"])
def test_loads_in_parts_are_the_same_and_have_their_jacobian(kind, request):
    def made():
        terms = {"diffusion": {"u": "1 + u^2*v", "v": 1}, "flux": {"all": {"v": "-u*v"}}}
        return sources(model(kind, 4, reaction={"u": "x*u^2*v"}, **terms).discretisation)

    whole, given = made(), (0.0, {})
    seed, size = torch.Generator().manual_seed(0), whole[0].quadrature.size
    u, v = torch.rand(2, 2, size, dtype=torch.float64, generator=seed)
    expected = [source.load(*given, u) for source in whole]
    request.getfixturevalue("in_parts")
    for source, known in zip(made(), expected, strict=True):
        assert gap(source.load(*given, u, known.clone()), 2 * known) < 1e-13
        slope = (source.load(*given, u + 1e-6 * v) - source.load(*given, u - 1e-6 * v)) / 2e-6
        assert (
            gap(torch.from_numpy(jacobian(source, *given, u) @ v.flatten().numpy()), slope.flatten()) < 1e-7
        )


def test_a_narrow_source_is_found_without_keeping_the_finer_rule(in_parts):
    fom = model("triangle", 4, diffusion={"u": 1}, reaction={"u": "exp(-((x - 0.4)^2 + (y - 0.6)^2)/2e-4)"})
    with pytest.warns(UserWarning, match="too coarse for reaction"):
        fom.solve([0, 1e-3], rtol=1e-3)


@pytest.mark.parametrize("cells", ["hexahedra", "tetrahedra"])
def test_the_power_module_gives_its_heat_to_the_coolant(cells):
    fom = tp.FullModel(module.problem(1350, cells, nonlinear=True))
    rise = fom.mean(fom.solve([0, 100], rtol=1e-2), "cooled")[-1, 0] - module.COOLANT
    power = sum(fom.defaults[name] for name in module.POWERS)
    assert float(rise) * fom.defaults["h"] * 0.042**2 == pytest.approx(power, rel=1e-2)


def test_what_cannot_fit_is_refused_with_its_need(monkeypatch):
    mesh = skfem.MeshHex().refined(4)
    problem, small = tp.ReactionDiffusion(mesh, diffusion={"u": 1}), model("line", 99, diffusion={"u": 1})
    monkeypatch.setattr(memory, "free_memory", lambda: 1e7)
    with pytest.raises(ValueError, match=r"4,096 cells of degree 2 needs about 0\.\d+ GB .* 0.01 GB is free"):
        tp.FullModel(problem)
    with pytest.raises(ValueError, match="mesh has 32,768 cells, and needs about"):
        tp.ReactionDiffusion(mesh.refined(), diffusion={"u": 1})
    with pytest.raises(ValueError, match="t has 100,000 times, and the run needs about 0.16 GB"):
        small.solve(np.arange(1e5))


@pytest.mark.parametrize(
    ("groups", "file"),
    [("0::/job/step", "job/memory.max"), ("5:cpu:/\n4:memory:/job/step", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_a_batch_job_is_found(groups, file, tmp_path):
    for name, text in (("proc/self/cgroup", groups), (f"sys/fs/cgroup/{file}", "1000")):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text + "\n")
    assert memory._group_limits(tmp_path) == [1000]


def test_the_bar_moves_while_a_solve_is_set_up(monkeypatch, capsys):
    def slow_note(text):
        progress.note(text)
        deadline = time.monotonic() + 30
        while not any("assembling 0%" in shown for shown in seen) and time.monotonic() < deadline:
            time.sleep(0.05)
            seen.append(capsys.readouterr().err)

    seen, threads = [], threading.enumerate()
    monkeypatch.setattr(assembly, "note", slow_note)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    model("line", 4, diffusion={"u": 1}).solve([0, 1], progress=True)
    assert any("Full solve" in shown and "assembling 0%" in shown for shown in seen)
    assert all(thread in threads or "tqdm" in type(thread).__module__ for thread in threading.enumerate())
