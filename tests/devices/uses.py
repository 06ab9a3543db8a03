"""The public interface, as functions of a device and a folder. Each gives tensors, which must lie on that device.

`python -m tests.devices.uses FOLDER NAME ...` runs them on the mock device, and saves what each gave or raised.
"""

import copy
import functools
import pickle
import sys
import traceback
import warnings
from pathlib import Path

import meshio
import numpy as np
import scipy.sparse
import skfem
import torch
import torchdiffeq
from skfem.models import poisson
from torch import nn

import torchpod as tp
from torchpod.solvers.sparse import Solver

T = np.linspace(0, 0.5, 6)
LOOSE = {"rtol": 1e-5}
USES = {}
# Too slow on the mock device for every run of the tests.
LONG = ("a_full_orbit", "reduced_orbits", "a_greedy_search", "materials")


def use(function):
    USES[function.__name__] = function
    return function


def line(cells=4):
    return skfem.MeshLine(np.linspace(0, 1, cells + 1))


def variable(value, device):
    return torch.tensor(value, dtype=torch.float64, device=device, requires_grad=True)


@functools.cache
def rod(device):
    """Every kind of data: a wall that moves, a flux, a source in space and time, and a nonlinear term."""
    problem = tp.ReactionDiffusion(
        line(),
        parameters={"a": 0.5},
        diffusion={"u": "0.1 + 0.1*x", "v": 0},
        reaction={"u": "exp(-(x - a)^2) - u^3 + x*sin(t)", "v": "u - v"},
        dirichlet={"left": {"u": "a*t"}},
        flux={"right": {"u": "-u^2"}},
        initial={"u": "x*a"},
    )
    fom = tp.FullModel(problem, device)
    return fom, [fom.solve(T, {"a": a}, rtol=1e-4) for a in (0.3, 0.7)]


@functools.cache
def reduced(device):
    return tp.reduce(*rod(device), modes=6, snapshots="standard")


@use
def full_solves(device, folder):
    fom, (first, second) = rod(device)
    driven = fom.solve(T[:3], {"a": tp.Signal([0, 0.1], [0.3, 0.6])}, first.states[1], rtol=1e-4)
    norms = fom.norm(first.states, "L2"), fom.relative_error(first.states, second.states)
    return first.t, driven.states, fom.nodes, fom.mass.to_dense(), fom.stiffness.to_dense(), *norms


@use
def steps_of_a_cell(device, folder):
    rom, found = reduced(device), []
    for dt in (0.01, 0.25):
        cell = rom.stepper(["a"], {"u": tp.Output("u"), "v": tp.Output("v", kind="max")}, dt=dt, tol=1e-2)
        u = variable([[0.4], [0.6]], device)
        y = cell(cell.initial(rom.solve(T[:2], **LOOSE)), u)[1]
        found += [y, torch.autograd.grad(y.sum(), u)[0], torch.tensor(cell.step([0.4]), device=device)]
    return found


@use
def sparse_solves(device, folder):
    """By Jacobi's method, by multigrid, by a factor, and by that factor for another matrix."""
    side = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(20, 20))
    cube, one = functools.reduce(scipy.sparse.kronsum, [side] * 3), scipy.sparse.identity(8000)
    right = torch.arange(16000, dtype=torch.float64, device=device).view(2, -1).cos()
    solvers = [Solver(cube + 30 * one), Solver(cube, solves=10), Solver(cube, solves=1e4)]
    found = [solve(right, guess=right, atol=1e-7 * right.abs()) for solve in solvers]
    solvers[-1].update(cube + 1e-3 * one)
    return [*found, solvers[-1](right, rtol=1e-4)]


@use
def full_solves_in_a_subspace(device, folder):
    problems = [
        tp.ReactionDiffusion(line(700), diffusion={"u": k}, reaction={"u": "x"}) for k in (1, "1 + u")
    ]
    return [tp.FullModel(problem, device).solve([0, 1e-3], rtol=1e-2).states for problem in problems]


@use
def matrices(device, folder):
    basis = skfem.Basis(line(), skfem.ElementLineP1())
    data = {"boundaries": {"wall": [0]}, "dirichlet": {"wall": {"u": 1}}, "loads": {"u": {"t": np.ones(5)}}}
    data |= {"reaction": {"u": "-x*u^2"}, "nodes": basis.doflocs.T, "initial": {"u": np.ones(5)}}
    fom = tp.FullModel.from_matrices(
        poisson.mass.assemble(basis), poisson.laplace.assemble(basis), **data, device=device
    )
    run = fom.solve(T, rtol=1e-4)
    return run.states, tp.reduce(fom, [run], modes=3, snapshots="standard").solve(T[:2], **LOOSE).states


@use
def pod_and_points(device, folder):
    fom, runs = rod(device)
    whole = tp.pod(runs[0].states[:, 0], modes=3)
    streamed = tp.pod(iter([run.states[:, 0] for run in runs]), product=fom.mass, tol=1e-4)
    return whole.modes, streamed.modes, tp.deim_points(whole.modes)


@use
def reductions(device, folder):
    fom, runs = rod(device)
    options = [{"nonlinearity": "deim", "snapshots": "dq"}, {"nonlinearity": "full", "snapshots": "balanced"}]
    roms = [tp.reduce(fom, runs, modes=5, **chosen) for chosen in options]
    return [rom.reconstruct(rom(0.1, rom.project(runs[0].states[1], t=0.1)), t=0.1) for rom in roms]


@use
def readings(device, folder):
    rom, (run, _) = reduced(device), rod(device)[1]
    given = rom.project(run.states, run.mu, run.t), run.mu, run.t
    points = rom.interpolation_points[0]
    return rom.reconstruct(*given), rom.mean(*given), rom.norm(*given), rom.probe([0.3])(*given), points


@use
def steady_states_and_outputs(device, folder):
    """A closed body, with a reaction that vanishes at a = 0."""
    equations = {"parameters": {"a": 1.0}, "diffusion": {"u": 1}, "initial": {"u": "1 + x"}}
    fom = tp.FullModel(tp.ReactionDiffusion(line(2), 1, reaction={"u": "a*(4 - u^2)"}, **equations), device)
    rom = tp.reduce(fom, [fom.solve(T, {"a": a}, rtol=1e-4) for a in (0, 1)], modes=3, snapshots="standard")
    outputs = {"peak": tp.Output(kind="max"), "point": tp.Output(at=0.3), "end": tp.Output(over="left")}
    a, run = variable([0.0, 0.5], device), fom.steady_state({"a": 0}, guess=fom.steady_state())
    found = rom.steady_state({"a": a}, guess=rom.project(fom.nodes.T + 1))
    values = [*rom.measure(found, outputs).values(), *fom.measure(run, outputs).values()]
    return *values, found.stable, fom.probe([0.3])(run), *torch.autograd.grad(values[0][0, 1], a)


@use
def a_state_space(device, folder):
    rom, outputs = reduced(device), {"hot": tp.Output("u", kind="max"), "mean": tp.Output("v")}
    system = rom.linearize(["a"], outputs, at=rom.solve(T[:2], **LOOSE))
    responses = system.step_response([0, 1]), torch.view_as_real(system.truncate(3).frequency_response([1.0]))
    return system.y0, *responses


@use
def moves_and_files(device, folder):
    reduced(device).truncate(5).save(folder / "rom")
    rom = tp.load(folder / "rom", device)
    others = copy.deepcopy(rom), pickle.loads(pickle.dumps(rom)), tp.load(folder / "rom").to(device).float()
    others[0].load_state_dict(tp.load(folder / "rom").state_dict())
    return [other.reconstruct(other(0.1, np.zeros(5)), t=0.1) for other in others]


def value_and_gradient(rom, t, mu, variables, **options):
    out = rom.solve(t, mu, **LOOSE, **options)
    states = out.states[:, ~out.failed]
    return states, out.failed, out.stats["reached"], *torch.autograd.grad(states.square().sum(), variables)


@use
def solves_with_own_times_and_a_marked_member(device, folder):
    a, t = (
        variable([0.4, np.nan, 0.6], device),
        variable([[0, 0, 0.1], [0.1, 0.1, 0.15], [0.1, 0.2, 0.2]], device),
    )
    return value_and_gradient(reduced(device), t, {"a": a}, [a, t], on_failure="mark", max_steps=99)


@use
def an_implicit_solve_with_a_signal(device, folder):
    values = variable([[0.4, 0.5], [0.6, 0.5]], device)
    return value_and_gradient(
        reduced(device), T[:2], {"a": tp.Signal([0, 0.05], values)}, [values], method="implicit"
    )


@use
def torchdiffeq_inside_and_outside(device, folder):
    rom, a = reduced(device), variable([0.4, 0.6], device)
    start, t = rom.solve(T[:1]).coefficients[0], torch.tensor(T[:2], device=device)
    outside = rom.reconstruct(torchdiffeq.odeint(rom, start, t, method="rk4"), t=t)
    return outside, *value_and_gradient(rom, T[:2], {"a": a}, [a], backend="torchdiffeq")


class Cubic(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.tensor(-0.5, dtype=torch.float64))

    def forward(self, u, x, t, mu):
        return self.weight * u**3 * (1 + x[:, 0])


@use
def networks(device, folder):
    reaction, gain = Cubic().to(device), variable(0.2, device)
    fom = tp.FullModel(
        tp.ReactionDiffusion(line(), diffusion={"u": 0.1}, reaction=reaction, initial={"u": "x"}), device
    )
    rom = tp.reduce(fom, [fom.solve(T, rtol=1e-4)], modes=3, snapshots="standard")
    return value_and_gradient(
        rom, [[0, 0], [0.1, 0.2]], None, [reaction.weight, gain], closure=lambda t, c, mu: gain * c
    )


@use
def the_tensor_and_the_time_of_a_jump(device, folder):
    equations = {"diffusion": {"u": 0.1}, "reaction": {"u": "heaviside(t - s) - u^2"}, "initial": {"u": "x"}}
    fom, s = (
        tp.FullModel(tp.ReactionDiffusion(line(2), parameters={"s": 0.1}, **equations), device),
        variable([0.1], device),
    )
    rom = tp.reduce(fom, [fom.solve(T, rtol=1e-4)], modes=3, nonlinearity="tensor", snapshots="standard")
    return value_and_gradient(rom, T[:3], {"s": s}, [s])


def circle(device):
    square = "((u - 1)^2 + v^2)"
    reaction = {"u": f"(1 - {square})*(u - 1) - w*v", "v": f"(1 - {square})*v + w*(u - 1)"}
    equations = {"parameters": {"w": 1}, "diffusion": {"u": 0, "v": 0}, "reaction": reaction}
    return tp.FullModel(tp.ReactionDiffusion(line(1), 1, **equations), device)


@use
def a_full_orbit(device, folder):
    run = circle(device).periodic_orbit(steps=4)
    return run.period, run.states


@use
def reduced_orbits(device, folder):
    fom, w = circle("cpu"), variable([1.0, 1.1], device)
    rom = tp.reduce(fom, [fom.solve(5 * T, rtol=1e-4)], modes=2, snapshots="standard")
    orbit = rom.to(device, torch.float32).periodic_orbit({"w": w}, steps=2)
    return orbit.states, orbit.multipliers.abs(), *torch.autograd.grad(orbit.period.sum(), w)


@use
def a_run_from_files(device, folder):
    mesh = skfem.MeshTri()
    fom, paths = tp.FullModel(tp.ReactionDiffusion(mesh, 1, diffusion={"u": 1}), device), []
    for k in range(2):
        paths.append(folder / f"u_{k}.vtu")
        points = np.c_[mesh.p.T, np.zeros(4)]
        meshio.Mesh(points, [("triangle", mesh.t.T)], {"u": k + points[:, 0]}).write(paths[-1])
    return [fom.read_run(paths, t=[0, 1]).states]


def anisotropic(cells, device):
    mesh = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, cells + 1)] * 3)
    diffusion = {"u": [["1 + x", 0.1, 0], [0.1, 1, 0], [0, 0, 2]]}
    problem = tp.ReactionDiffusion(mesh, diffusion=diffusion, initial={"u": "x*y"}, degree=1)
    return tp.FullModel(problem, device).solve([0, 1e-3], rtol=1e-4).states


@use
def a_tensor_diffusion(device, folder):
    return (anisotropic(1, device),)


@use
def new_terms(device, folder):
    terms = {"capacity": {"u": "c*(1 + x)"}, "velocity": {"u": ["u"]}, "diffusion": {"u": "0.2 + 0.1*u^2"}}
    data = {"parameters": {"c": 1}, "initial": {"u": "x^2"}, "symmetry": "spherical"}
    fom, c = tp.FullModel(tp.ReactionDiffusion(line(2), **terms, **data), device), variable([1, 1.1], device)
    run = fom.solve(T / 4, rtol=1e-4)
    rom = tp.reduce(fom, [run], modes=4, snapshots="standard")
    means = fom.mean(run.states, over="right"), rom.mean(rom.project(run.states), over="right")
    return *means, *value_and_gradient(rom, T[:2] / 4, {"c": c}, [c])


def decay(device):
    equations = {"parameters": {"k": 1}, "diffusion": {"u": 0.01}, "reaction": {"u": "-k*u^2"}}
    return tp.FullModel(tp.ReactionDiffusion(line(2), 1, **equations, initial={"u": "x"}), device)


@use
def an_estimate(device, folder):
    fom = decay("cpu")
    rom = tp.reduce(fom, [fom.solve(T, rtol=1e-4)], modes=2, estimate=True).to(device)
    return [rom.estimate(rom.solve(T[:3], {"k": [0.9, 1]}, **LOOSE))]


@use
def a_greedy_search(device, folder):
    rom = tp.greedy(decay(device), T[:3], {"k": (0.9, 1.1)}, tol=0.1)
    out = rom.solve(T[:3], {"k": [0.9, 1]}, **LOOSE)
    return out.states, rom.estimate(out)


@use
def reports(device, folder):
    fom, runs = rod(device)
    report = tp.validate(fom, reduced(device), runs[:1])
    assert "u" in str(report)
    drawn = [
        tp.plot(model, runs[0].states[-1]).axes[0].lines[0].get_ydata() for model in (fom, reduced(device))
    ]
    return report.errors.to(device), torch.tensor(np.array(drawn), device=device)


@use
def a_field(device, folder):
    parameters = {"g": tp.Field(["1", "x"]), "m": tp.Field([1, 2, 2] * 3, on="cells")}
    problem = tp.ReactionDiffusion(
        line(9), 1, parameters, {"u": "exp(g)"}, {"u": "m + g"}, {"left": {"u": "g"}}
    )
    fom = tp.FullModel(problem, device)
    runs = [fom.solve(T[:3], {"g": g}, rtol=1e-3) for g in ([0.5, -1], [-0.5, 1])]
    g = runs[0].states.new_tensor([[0.1, 0.3], [0.2, -0.4]]).requires_grad_()
    states = tp.reduce(fom, runs, modes=3, snapshots="standard").solve(T[:2], {"g": g}, rtol=1e-4).states
    return states, *torch.autograd.grad(states.sum(), g)


@use
def materials(device, folder):
    problem = tp.ReactionDiffusion(
        line(2).with_subdomains({"a": lambda x: x[0] < 0.5, "b": lambda x: x[0] > 0.5}),
        1,
        {"q": 1.0},
        {"u": "k(u)"},
        {"u": "q"},
        capacity={"u": "k(u)"},
        latent_heat={"u": {"b": (1, 0, 2)}},
        initial={"u": {"a": 1, "b": 0.5}},
        tables={"k": ([-1, 3], [1, 2])},
    )
    fom, q = tp.FullModel(problem, device), variable(1.0, device)
    run = fom.solve([0, 0.01, 0.02], rtol=1e-2)
    states = tp.reduce(fom, [run], modes=2, estimate=False).solve([0, 1e-3], {"q": q}, rtol=1e-2).states
    return run.states, states, *torch.autograd.grad(states.sum(), q)


def results(name, device, folder):
    """On the CPU, after a look at where they were."""
    with warnings.catch_warnings(action="ignore"):
        found = USES[name](device, Path(folder))
    assert [x.device.type for x in found] == [device] * len(found)
    return [x.detach().cpu() for x in found]


def main(folder, *names):
    from tests.devices import mock

    mock.install()
    outcomes = {}
    for name in names:
        try:
            outcomes[name] = results(name, mock.NAME, folder)
        except Exception:
            outcomes[name] = traceback.format_exc()
    torch.save(outcomes, Path(folder, "outcomes.pt"))


if __name__ == "__main__":
    main(*sys.argv[1:])
