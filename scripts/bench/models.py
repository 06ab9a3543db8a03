"""The runs and models that the benchmarks share. They are cached on disk by name: after a change, use --fresh."""

import functools
import os
import tempfile
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import skfem
import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

import torchpod as tp
from torchpod.cache import cache_folder

from .measure import Row, timed

BETA, PERIOD = 2.75, 6.7857
TRAINING = (2.6, 2.7, 2.8, 2.9)
COARSE = 20  # cells of the models whose cost does not depend on the mesh
LASER_TIMES = np.linspace(0, 16, 101)
SPOT_TIMES = np.linspace(0, 4000, 401)
STIFF_TIMES = np.linspace(0, 14, 513)

_training = weakref.WeakKeyDictionary[tp.ReducedModel, float]()


def folder() -> Path:
    return cache_folder() / "bench" / tp.__version__


def stored(name: str, make: Callable[[Path], None]) -> Path:
    """The file that `make` writes, unless it is there. The seconds that it took are kept beside it."""
    path, record = (folder() / f"{name}.{kind}" for kind in ("safetensors", "seconds"))
    if not (path.exists() and record.exists()):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            record.write_text(str(timed(lambda: make(Path(scratch, path.name)))[1]))
            os.replace(Path(scratch, path.name), path)
    return path


def seconds_of(*names: str) -> float:
    return sum(float((folder() / f"{name}.seconds").read_text()) for name in names)


def trained(rom: tp.ReducedModel, rows: list[Row], seconds: float | None = None) -> list[Row]:
    """The rows of one work, whose first shows the time to train `rom`: that of the full runs and the reduction."""
    return [rows[0] | {"time to train": _training[rom] if seconds is None else seconds}, *rows[1:]]


def stored_states(name: str, make: Callable[[], Tensor], device: str) -> Tensor:
    path = stored(name, lambda path: save_file({"states": make().cpu().contiguous()}, path))
    return load_file(path, device)["states"]


def stored_model(
    name: str, make: Callable[[], tp.ReducedModel], device: str, runs: Sequence[str] = ()
) -> tp.ReducedModel:
    """`runs` names those that were stored before, and that count towards its training."""
    rom = tp.load(stored(name, lambda path: make().save(path)), device)
    _training[rom] = seconds_of(name, *runs)
    return rom


def species_error(fom: tp.FullModel, states: Tensor, reference: Tensor) -> float:
    """The greatest error of a species (docs/reference/reduction.md), for evenly spaced times."""

    def greatest_norm(u: Tensor) -> Tensor:
        rows = u.flatten(0, 1)
        return ((fom.mass @ rows.T).T * rows).sum(dim=1).view(u.shape[:2]).amax(dim=0).sqrt()

    weights = fom.mass @ reference.new_ones(reference.shape[-1])
    mean = (reference @ weights).mean(dim=0)[:, None] / weights.sum()
    return float((greatest_norm(states - reference) / greatest_norm(reference - mean)).max())


@functools.cache
def brusselator(cells: int, device: str) -> tp.FullModel:
    return tp.FullModel(tp.problems.brusselator(cells), device)


def start(cells: int, device: str, beta: float = BETA) -> Tensor:
    """The start of the limit cycle at `BETA`, with v shifted to the boundary value of `beta`."""
    state = stored_states(
        f"start-{cells}", lambda: brusselator(cells, device).periodic_orbit(steps=1).states[0], device
    )
    return state + state.new_tensor([[0], [beta - BETA]])


def run_name(cells: int, beta: float = BETA) -> str:
    return f"run-{cells}-{beta:.6f}"


def run(cells: int, device: str, beta: float = BETA) -> tp.Trajectory:
    """129 states from `start`, over one period of the cycle at `BETA`."""
    t, mu = torch.linspace(0, PERIOD, 129, dtype=torch.float64, device=device), {"beta": beta}

    first = start(cells, device, beta)

    def solve() -> Tensor:
        return brusselator(cells, device).solve(t, mu, first).states

    return tp.Trajectory(t, stored_states(run_name(cells, beta), solve, device), mu)


def training_runs(cells: int, device: str) -> list[tp.Trajectory]:
    return [run(cells, device, beta) for beta in TRAINING]


def at_one_value(device: str, nonlinearity: str = "deim") -> tp.ReducedModel:
    """The paper's model of 26 modes, which holds at `BETA` alone."""
    runs = [run(COARSE, device)]

    def make() -> tp.ReducedModel:
        fom = brusselator(COARSE, device)
        points = 30 if nonlinearity == "deim" else None
        return tp.reduce(fom, runs, modes=26, points=points, snapshots="dq", nonlinearity=nonlinearity)

    return stored_model(f"one-value-{nonlinearity}", make, device, [run_name(COARSE)])


def over_the_range(device: str, modes: int = 26, points: int = 30, cells: int = COARSE) -> tp.ReducedModel:
    """A model that holds between the `TRAINING` values."""
    runs, names = training_runs(cells, device), [run_name(cells, beta) for beta in TRAINING]

    def make() -> tp.ReducedModel:
        fom = brusselator(cells, device)
        return tp.reduce(fom, runs, modes=modes, points=points, snapshots="standard")

    return stored_model(f"range-{cells}-{modes}-{points}", make, device, names)


def stiff(device: str) -> tp.ReducedModel:
    """A Brusselator whose u is in a fast equilibrium with a third species."""

    def make() -> tp.ReducedModel:
        problem = tp.ReactionDiffusion(
            skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 21)] * 2),
            diffusion={"u": 0.01, "v": 0.01, "w": 0.01},
            reaction={"u": "2*(1 + u^2*v - 3.75*u) + 1e5*(w - u)", "v": "2.75*u - u^2*v", "w": "1e5*(u - w)"},
            dirichlet={side: {"u": 1, "v": 2.75, "w": 1} for side in ("right", "top")},
            initial={"u": "1 + cos(pi*x/2)*cos(pi*y/2)", "v": 2.75, "w": 1},
        )
        fom = tp.FullModel(problem, device)
        runs = [fom.solve(np.union1d(STIFF_TIMES, np.geomspace(1e-6, 1e-2, 20)), rtol=1e-6)]
        return tp.reduce(fom, runs, modes=26, points=40, snapshots="standard")

    return stored_model("stiff", make, device)


def laser(device: str) -> tp.ReducedModel:
    """A steel plate of 10 by 2 mm under a spot that sweeps to and fro, with convection and radiation, in SI units."""

    def make() -> tp.ReducedModel:
        spot = "power*exp(-((x - 5e-3 - 3e-3*sin(pi*t/2))/1.5e-3)^2)"
        problem = tp.ReactionDiffusion(
            skfem.MeshTri.init_tensor(np.linspace(0, 1e-2, 21), 2e-3 * np.linspace(0, 1, 7) ** 2),
            parameters={"power": 1.5e6},
            diffusion={"T": 4e-6},
            flux={"bottom": {"T": f"({spot} - 20*(T - 293) - 0.6*5.67e-8*(T^4 - 293^4))/3.9e6"}},
            initial={"T": 293},
        )
        fom = tp.FullModel(problem, device)
        runs = [fom.solve(LASER_TIMES, {"power": power}, rtol=1e-6) for power in (1e6, 2e6)]
        return tp.reduce(fom, runs, modes=24, product="H1", snapshots="standard")

    return stored_model("laser", make, device)


def spots(device: str) -> tuple[tp.FullModel, tp.ReducedModel, Tensor]:
    """Gray-Scott spots that split along a line of 402 unknowns: both models, and the states at the default F."""
    bump = "exp(-((x - 0.3)/0.04)^2)"
    problem = tp.ReactionDiffusion(
        skfem.MeshLine(np.linspace(0, 1, 101)),
        parameters={"F": 0.031},
        diffusion={"u": 2e-5, "v": 1e-5},
        reaction={"u": "F*(1 - u) - u*v^2", "v": "u*v^2 - (F + 0.055)*v"},
        initial={"u": f"1 - 0.5*{bump}", "v": f"0.3*{bump}"},
    )
    fom = tp.FullModel(problem, device)

    def make() -> tp.ReducedModel:
        runs = [fom.solve(SPOT_TIMES, {"F": feed}, rtol=1e-6) for feed in (0.028, 0.03, 0.032)]
        return tp.reduce(fom, runs, modes=160, product="L2", snapshots="standard")

    states = stored_states("spots-run", lambda: fom.solve(SPOT_TIMES).states, device)
    return fom, stored_model("spots", make, device), states
