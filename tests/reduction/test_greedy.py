"""`tp.greedy` beside full solves at values that it has not seen."""

import functools

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import skfem
import torch

import torchpod as tp
from tests import cases
from tests.engineering import solved, species_errors
from torchpod.reduction.refinement.corrections import Corrector

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
T, RANGES = cases.times(3, 31), {"a": (0.8, 1.2), "nu": (0.01, 0.1, "log")}
OUTPUTS = {"hot": tp.Output(over="chip", kind="max"), "far": tp.Output(at=[0.004])}


def error_at(fom, rom, t, mu):
    return float(species_errors(fom, rom.solve(t, mu).states, fom.solve(t, mu, rtol=1e-7).states).max())


@functools.cache
def chip():
    """A linear problem whose responses span six decades of time, trained for any signal."""
    mesh = skfem.MeshLine(np.append(0, np.geomspace(2e-5, 5e-3, 30)))
    mesh = mesh.with_subdomains({"chip": lambda x: x[0] < 2e-4, "base": lambda x: x[0] > 2e-4})
    problem = tp.ReactionDiffusion(
        mesh,
        parameters={"P": 1e9, "h": 5e3, "coolant": 300.0},
        capacity={"T": {"chip": 1.6e6, "base": 3.4e6}},
        diffusion={"T": {"chip": 130, "base": 24}},
        reaction={"T": {"chip": "P"}},
        flux={"right": {"T": "h*(coolant - T)"}},
        initial={"T": 300},
    )
    fom, ranges = tp.FullModel(problem), {"P": (0, 2e9), "h": (500, 2e4, "log"), "coolant": (280, 330)}
    return fom, tp.greedy(fom, np.linspace(0, 0.1, 101), ranges, signals=list(ranges), outputs=OUTPUTS)


def test_the_tolerance_holds_over_the_ranges_with_no_mode_to_spare():
    fom = cases.small()[0]
    rom = tp.greedy(fom, T, RANGES, tol=1e-3)
    values = [{"a": a, "nu": nu} for a in (0.8, 0.97, 1.2) for nu in (0.01, 0.04, 0.1)]
    runs = [fom.solve(T, mu) for mu in values]

    def worst(model):
        return max(float(species_errors(fom, model.solve(T, r.mu).states, r.states).max()) for r in runs)

    assert worst(rom) < 1e-3 < worst(rom.truncate(rom.dimension - 3))
    assert 0.5 < max(rom.provenance["greedy"]["errors"].values()) / worst(rom) < 2
    assert len(rom.provenance["runs"]) == 1 and rom.ranges == {"a": (0.8, 1.2), "nu": (0.01, 0.1)}
    assert rom.estimate(rom.solve(T)).shape == (31, 2) and max(rom.training_errors.values()) < 1e-3


def test_a_range_may_reach_down_to_no_forcing_at_all():
    fom = cases.model(
        parameters={"q": 0.0, "k": 1.0}, diffusion={"T": "k"}, flux={"left": {"T": "q"}}, initial={"T": 293}
    )
    t = np.linspace(0, 0.2, 5)
    rom = tp.greedy(fom, t, {"q": (0, 500), "k": (0.5, 2)})
    assert all(error_at(fom, rom, t, {"q": q, "k": 0.6}) < 1e-3 for q in (1, 450))
    assert error_at(fom, rom, t, {"q": 0, "k": 0.6}) < 2e-3  # of the least spread that counts, 0.3 mK
    assert rom.provenance["runs"] == []


def test_a_search_that_is_stopped_gives_its_best_model_and_the_error_reached():
    fom = cases.small()[0]
    with pytest.warns(UserWarning, match=r"did not reach tol=1e-05.*estimated error of .*max_seconds=0.001"):
        rom = tp.greedy(fom, T, RANGES, tol=1e-5, max_seconds=1e-3)
    true = max(error_at(fom, rom, T, {"a": a, "nu": nu}) for a in (0.8, 1.2) for nu in (0.01, 0.1))
    assert rom.provenance["runs"] == []
    assert 0.3 < max(rom.provenance["greedy"]["errors"].values()) / true < 3
    mu = {"a": 1.2, "nu": 0.01}
    run, solution = fom.solve(T, mu, rtol=1e-9), rom.solve(T, mu)
    distance = fom.norm(solution.states - run.states, "L2").max()
    assert 0.5 < rom.estimate(solution).norm(dim=-1).max() / distance < 2


def test_a_range_in_which_the_solution_blows_up_is_told():
    fom = cases.model(
        cells=4, parameters={"k": 1}, diffusion={"u": 0.1}, reaction={"u": "k*u^2"}, initial={"u": "x"}
    )
    with pytest.warns(UserWarning, match="did not reach tol.*The full model fails at .*Narrow the ranges"):
        rom = tp.greedy(fom, [0, 0.5, 1], {"k": (0.1, 4)}, tol=1e-2)
    assert error_at(fom, rom, [0, 0.5, 1], {"k": 0.5}) < 1e-2


def test_a_nonlinear_model_needs_no_full_solve(monkeypatch):
    walls = {"dirichlet": {"left": {"T": "hot"}}, "flux": {"right": {"T": "1e-9*(300^4 - T^4)"}}}
    fom = cases.model(
        cells=10, parameters={"hot": 600}, diffusion={"T": "T/3000"}, initial={"T": 300}, **walls
    )
    with monkeypatch.context() as patch:
        patch.delattr(tp.FullModel, "solve")
        rom = tp.greedy(fom, T, {"hot": (400, 900)}, max_runs=0)
    assert rom.provenance["runs"] == [] and all(
        error_at(fom, rom, T, {"hot": hot}) < 1e-3 for hot in (410, 880)
    )


@pytest.mark.parametrize(("step", "moved"), [(1e-3, "P"), (1e-3, "coolant"), (0.3, "h"), (20, "P")])
def test_signals_hold_from_the_shortest_time_to_far_beyond_the_last(step, moved):
    fom, rom = chip()
    t, values = step * np.arange(9), {"P": [2e9, 0, 1e9], "coolant": [330, 285, 300], "h": [500, 2e4, 900]}
    mu = {"P": 1e9 * (moved == "h"), moved: tp.Signal(t[[0, 3, 4]], values[moved], kind="step")}
    out, run = rom.solve(t, mu), fom.solve(t, mu, rtol=1e-7)
    assert species_errors(fom, out.states, run.states).max() < 1e-3 and rom.provenance["runs"] == []
    if moved != "coolant":  # which does not reach the chip in that time
        found, true = rom.measure(out, OUTPUTS)["hot"], fom.measure(run, OUTPUTS)["hot"]
        assert (found - true).abs().max() < 1e-3 * (true - true[0]).abs().max()


def test_the_estimate_covers_the_outputs_and_is_saved_with_them(tmp_path):
    fom, rom = chip()[0], chip()[1].truncate(6)
    rom.save(tmp_path / "rom.safetensors")
    rom, t, mu = tp.load(tmp_path / "rom.safetensors"), np.linspace(0, 0.2, 6), {"P": 1.3e9, "h": 700}
    out = rom.solve(t, mu)
    found, true = rom.measure(out, OUTPUTS), fom.measure(fom.solve(t, mu), OUTPUTS)
    assert rom.outputs == OUTPUTS
    for name, error in rom.estimate(out, rom.outputs).items():
        assert cases.gap(error, (found[name] - true[name]).abs()) < 0.05
    assert rom.estimate(rom.solve(t, {"P": [1e8, 1e9]}), {"other name": OUTPUTS["far"]})[
        "other name"
    ].shape == (6, 2)
    with pytest.raises(ValueError, match="not among rom.outputs"):
        rom.estimate(out, {"hot": tp.Output()})


def test_steady_states_of_nafems_t4():
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 0.6, 13), np.linspace(0, 1, 21))
    films = {side: {"T": "-h*T"} for side in ("right", "top")}
    data = {"diffusion": {"T": 52}, "dirichlet": {"bottom": {"T": 100}}, "flux": films}
    fom, point = (
        tp.FullModel(tp.ReactionDiffusion(mesh, parameters={"h": 750}, **data)),
        tp.Output(at=[0.6, 0.2]),
    )
    rom = tp.greedy(fom, "steady", {"h": (100, 2000)}, outputs={"E": point})
    assert float(rom.measure(rom.steady_state({"h": 750}), rom.outputs)["E"]) == pytest.approx(
        18.2538, abs=0.05
    )
    out, true = rom.steady_state({"h": 170}), fom.steady_state({"h": 170})
    assert species_errors(fom, out.states, true.states).max() < 1e-3 and rom.provenance["runs"] == []
    assert cases.gap(rom.estimate(out)[:, 0], fom.norm(out.states - true.states, "L2")) < 0.1


def test_film_coefficients_over_six_decades():
    sides = {"left": lambda x: x[0] == 0, "bottom": lambda x: x[1] == 0, "top": lambda x: x[1] == 1e-3}
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 5e-3, 7), np.linspace(0, 1e-3, 5)).with_boundaries(sides)
    films = {side: {"T": f"-h_{side}*T"} for side in sides}
    data = {
        "capacity": {"T": 1.6e6},
        "diffusion": {"T": 20},
        "reaction": {"T": "1e9*exp(-x/1e-3)"},
        "flux": films,
    }
    fom = tp.FullModel(tp.ReactionDiffusion(mesh, 1, parameters={f"h_{side}": 1 for side in sides}, **data))
    t = np.append(0, np.geomspace(1e-3, 100, 11))
    rom = tp.greedy(fom, t, dict.fromkeys(fom.defaults, (1, 1e6, "log")))
    for values in ([2, 9e5, 3], [8e5, 1.5, 40], [3e3, 2e5, 7e5]):
        assert error_at(fom, rom, t, dict(zip(fom.defaults, values, strict=True))) < 1e-3


def test_the_steel_rail_for_inputs_that_change_every_second_or_swing(samples):
    rail, names = scipy.io.loadmat(samples / "matrices" / "Rail371.mat"), [f"u{k}" for k in range(7)]
    mass, stiffness, loads = (rail[name].toarray() for name in "EAB")
    forced = {"u": dict(zip(names, loads.T, strict=True))}
    fom = tp.FullModel.from_matrices(mass, -stiffness, parameters=dict.fromkeys(names, 0.0), loads=forced)
    rom = tp.greedy(fom, [0, 1, 10, 100, 4500], dict.fromkeys(names, (-1, 1)), signals=names)
    rates, shapes = scipy.linalg.eigh(stiffness, mass)
    swings = [(40.0, np.outer(np.sin(np.arange(40) / 3), row)) for row in np.eye(7)]
    for step, inputs in [(1.0, np.random.default_rng(0).uniform(-1, 1, (13, 7))), *swings]:
        t, states = step * np.arange(len(inputs)), [0 * rates]
        for steady in -inputs[:-1] @ loads.T @ shapes / rates:
            states.append(steady + np.exp(step * rates) * (states[-1] - steady))
        out = rom.solve(t, {name: tp.Signal(t, inputs[:, k], kind="step") for k, name in enumerate(names)})
        assert (
            species_errors(fom, out.states, torch.tensor(np.array(states) @ shapes.T)[:, None]).max() < 1e-3
        )


def plate(spots, **data):
    """Heated at the `spots`, each with the strength of a formula."""
    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 0.1, 11)] * 2)
    heat = "+".join(f"{name}*exp(-((x - {a})^2 + (y - {b})^2)/2e-4)" for name, (a, b) in spots.items())
    material = {"capacity": {"T": 2e6}, "diffusion": {"T": 20}, "flux": {"all": {"T": "-h*T"}}}
    parameters = {"h": 100, **dict.fromkeys(spots, 0.0), **data}
    return tp.FullModel(tp.ReactionDiffusion(mesh, 1, parameters, reaction={"T": heat}, **material))


def test_every_round_looks_at_each_of_many_inputs_alone(monkeypatch):
    names, mass, seen, correct = [f"q{k}" for k in range(22)], np.eye(22), [], Corrector.__call__

    def watched(self, visits, *others):
        acting = [[n for n, value in v.cases.members[v.member].items() if value] for v in visits]
        seen.append({own[0] for own in acting if len(own) == 1})
        return correct(self, visits, *others)

    monkeypatch.setattr(Corrector, "__call__", watched)
    forced = {"u": dict(zip(names, mass, strict=True))}
    fom = tp.FullModel.from_matrices(mass, mass, parameters=dict.fromkeys(names, 0), loads=forced)
    tp.greedy(fom, [0, 1], dict.fromkeys(names, (-1, 2)))
    assert len(seen) > 1 and all(own == set(names) for own in seen)


def test_an_input_may_be_a_hundred_million_times_weaker_than_another():
    fom, t = plate({"strong": (0.02, 0.05), "weak": (0.08, 0.02)}), np.linspace(0, 100, 6)
    rom = tp.greedy(fom, t, {"strong": (-3e6, 1e7), "weak": (-0.1, 0.1)})
    assert error_at(fom, rom, t, {"weak": 0.1}) < 1e-3


def test_a_weak_input_holds_between_the_ends_of_a_coefficient():
    fom = plate({"strong": (0.05, 0.05), "weak": (0.01, 0.03), "other": (0.07, 0.1)})
    rom = tp.greedy(
        fom, "steady", {"strong": (0, 1e8), "weak": (0, 1e4), "other": (0, 1e6), "h": (10, 1e5, "log")}
    )
    for h in (100, 1e3, 1e4):
        mu = {"weak": 1e4, "h": h}
        assert species_errors(fom, rom.steady_state(mu).states, fom.steady_state(mu).states).max() < 1e-3


def test_steady_states_hold_between_those_that_made_the_basis():
    fom, random = plate({"P": ("a", "b")}, P=1e7, a=0.05, b=0.05), np.random.default_rng(0)
    rom = tp.greedy(fom, "steady", dict.fromkeys("ab", (0.02, 0.08)))
    for a, b in random.uniform(0.02, 0.08, (12, 2)):
        mu = {"a": a, "b": b}
        assert species_errors(fom, rom.steady_state(mu).states, fom.steady_state(mu).states).max() < 1e-3


def test_the_estimate_stays_sharp_where_solutions_beyond_the_ranges_explode():
    growth = {"reaction": {"n": "s*x^2*n"}, "initial": {"n": "exp(-30*x^2)"}}
    fom = cases.model(parameters={"s": 1}, diffusion={"n": 0.01}, **growth)
    t, mu = np.linspace(0, 10, 6), {"s": 2.0}
    rom = tp.greedy(fom, t, {"s": (1, 3)})
    out, run = rom.solve(t, mu), fom.solve(t, mu, rtol=1e-9)
    assert species_errors(fom, out.states, run.states).max() < 1e-3
    assert 0.5 < rom.estimate(out).max() / fom.norm(out.states - run.states, "L2").max() < 2


@pytest.mark.long
def test_limit_cycles():
    fom = tp.FullModel(tp.problems.brusselator(8, dim=1, nu=0.02))
    rom = tp.greedy(fom, None, {"beta": (2.9, 3.1)}, tol=3e-3)
    found, true = rom.periodic_orbit({"beta": 2.95}), fom.periodic_orbit({"beta": 2.95})
    assert species_errors(fom, found.states, true.states).max() < 3e-3
    gaps = (found.states - true.states).transpose(0, 1)
    distances = ((gaps @ fom.mass.to_dense()) * gaps).sum(dim=-1).amax(dim=1).sqrt()
    assert cases.gap(rom.estimate(found).amax(dim=0), distances) < 0.5


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"ranges": {"D": (2e-14, 1e-14)}}, "the lower one first"),
        ({"ranges": {"D": (0, 1e-14, "log")}}, "positive"),
        ({"ranges": {"D": 1e-14}}, r"\(low, high\)"),
        ({"ranges": {"d": (1e-14, 2e-14)}}, "ranges has"),
        ({"tol": 2}, "relative"),
        ({"max_runs": -1}, "max_runs"),
        ({"max_runs": 0, "t": None}, "limit cycles"),
        ({"max_seconds": 0}, "max_seconds"),
        ({"t": "stedy"}, "steady"),
        ({"signals": ["d"]}, "Did you mean 'D'"),
        ({"signals": ["D"], "t": "steady"}, "needs times"),
        ({"signals": ["D"], "ranges": {"D": (1e-14, 1e-14)}}, "no range"),
        ({"outputs": {"y": tp.Output(over="rigth")}}, r"outputs\['y'\]"),
        ({"t": [0]}, "one time"),
    ],
)
def test_bad_arguments_are_named(changes, words):
    with pytest.raises(ValueError, match=words):
        tp.greedy(solved("slab")[0], **{"t": [0, 1], "ranges": {"D": (1e-14, 2e-14)}, **changes})


@pytest.mark.long
def test_a_range_without_steady_states_is_named_as_the_cause():
    """The slab ignites above delta = 0.878."""
    slab = tp.ReactionDiffusion(
        skfem.MeshLine(np.linspace(-1, 1, 11)),
        parameters={"delta": 0.5},
        diffusion={"u": 1},
        reaction={"u": "delta*exp(u)"},
        dirichlet={"all": {"u": 0}},
    )
    with pytest.warns(UserWarning, match="no steady state there"):
        tp.greedy(tp.FullModel(slab), "steady", {"delta": (0.1, 1.2)}, tol=1e-2)
