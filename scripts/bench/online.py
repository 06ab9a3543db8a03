"""Reduced solves, sweeps and gradients beside their peers."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import skfem
import torch

import torchpod as tp

from . import models
from .measure import SLACK, TOLERANCES, Entrant, Row, Solver, fastest, race, seconds
from .peers import ByHand

BETA = 2.75


def relative(found: Any, expected: np.ndarray) -> float:
    return float(abs(np.asarray(found) - expected).max() / abs(expected).max())


class Case:
    def __init__(self, name: str, cells: int, device: str) -> None:
        self.name, self.device, self.rom = name, device, models.model(name, cells, device)
        run = models.run(cells, device)
        self.period, self.start = float(run.t[-1]), self.rom.project(run.states[0], run.mu)
        self.hand, self.first = ByHand(self.rom), self.start.numpy(force=True)

    def ours(self, t: np.ndarray, beta: Any) -> Solver:
        times = torch.tensor(t, device=self.device)
        return lambda rtol: self.rom.solve(
            times, {"beta": beta}, self.start, rtol=rtol, atol=rtol / 100
        ).coefficients.cpu()

    def contest(
        self,
        work: str,
        ours: Solver,
        peers: dict[str, dict[str, Solver]],
        error: Any,
        targets: dict[str, float],
    ) -> list[Row]:
        mine = Entrant("torchpod", functools.partial(ours, 1e-8), error(ours(1e-8)), "rtol 1e-08")
        others = [fastest(name, solvers, error, SLACK * mine.error) for name, solvers in peers.items()]
        return race(f"{self.name}: {work}", [mine, *others], targets, 3 if seconds(mine.run) > 0.05 else 7)

    def one_period(self, targets: dict[str, float], curves: bool = False) -> Iterator[Row]:
        t = np.linspace(0, self.period, 2049)
        error = functools.partial(relative, expected=self.hand.reference(t, BETA, self.first))
        peers = {
            "diffrax": self.hand.diffrax(t, BETA, self.first),
            "SciPy": self.hand.scipy(t, BETA, self.first, ("DOP853", "RK45")),
            "torchdiffeq": self.hand.torchdiffeq(t, BETA, self.first, self.device),
        }
        yield from self.contest("one period, 2049 outputs", self.ours(t, BETA), peers, error, targets)
        for who, solvers in ({"torchpod": {"": self.ours(t, BETA)}} | peers).items() if curves else ():
            for solver, solve in solvers.items():
                for rtol in (1e-4, 1e-5, 1e-6, *TOLERANCES[1::2]):
                    timing = seconds(functools.partial(solve, rtol), 0.05)
                    yield {
                        "curve": f"{who} {solver}".strip(),
                        "rtol": rtol,
                        "error": error(solve(rtol)),
                        "seconds": timing,
                    }

    def sweep(self, target: float) -> list[Row]:
        t, betas, checked = np.linspace(0, self.period, 129), np.linspace(2.6, 2.9, 1024), [0, 341, 682, 1023]
        expected = np.stack([self.hand.reference(t, betas[i], self.first) for i in checked], axis=1)
        ours, peers = (
            self.ours(t, torch.tensor(betas, device=self.device)),
            {"diffrax": self.hand.diffrax(t, betas, self.first)},
        )
        return self.contest(
            "1024 values, 129 outputs",
            ours,
            peers,
            lambda out: relative(np.asarray(out)[:, checked], expected),
            {"diffrax": target},
        )

    def gradient(self, target: float) -> list[Row]:
        """Of the mean square, in beta and the start. The error is that of the gradient or of the states."""
        t = np.linspace(0, self.period, 129)
        times, peers = (
            torch.tensor(t, device=self.device),
            self.hand.diffrax(t, BETA, self.first, gradient=True),
        )

        def ours(rtol: float) -> Any:
            beta, start = self.start.new_tensor(BETA).requires_grad_(), self.start.clone().requires_grad_()
            loss = (
                self.rom.solve(times, {"beta": beta}, start, rtol=rtol, atol=rtol / 100)
                .coefficients.square()
                .mean()
            )
            return loss.item(), [bar.cpu() for bar in torch.autograd.grad(loss, [beta, start])]

        def flat(result: Any) -> np.ndarray:
            return np.hstack([result[0], *map(np.asarray, result[1])])

        expected = flat(peers["Dopri8"](1e-13))
        return self.contest(
            "value and gradient, 129 outputs",
            ours,
            {"diffrax": peers},
            lambda out: relative(flat(out), expected),
            {"diffrax": target},
        )


def small(cells: int, device: str) -> Iterator[Row]:
    case = Case("DEIM, r = 26", cells, device)
    yield from case.one_period({"diffrax": 4, "SciPy": 15, "torchdiffeq": 200}, curves=True)
    yield from case.sweep(5)
    yield from case.gradient(3)


def large(cells: int, device: str) -> Iterator[Row]:
    targets = dict.fromkeys(("diffrax", "SciPy", "torchdiffeq"), 1.5)
    case = Case("DEIM, r = 80", cells, device)
    yield from case.one_period(targets)
    yield from case.sweep(1.5)
    yield from case.gradient(1.5)
    yield from Case("tensor, r = 26", cells, device).one_period(targets)


def stiff(cells: int, device: str) -> Iterator[Row]:
    """A Brusselator whose u is in a fast equilibrium with a third species."""
    problem = tp.ReactionDiffusion(
        skfem.MeshTri.init_tensor(*[np.linspace(0, 1, 21)] * 2),
        diffusion={"u": 0.01, "v": 0.01, "w": 0.01},
        reaction={"u": "2*(1 + u^2*v - 3.75*u) + 1e5*(w - u)", "v": "2.75*u - u^2*v", "w": "1e5*(u - w)"},
        dirichlet={side: {"u": 1, "v": 2.75, "w": 1} for side in ("right", "top")},
        initial={"u": "1 + cos(pi*x/2)*cos(pi*y/2)", "v": 2.75, "w": 1},
    )
    fom, t = tp.FullModel(problem, device), np.linspace(0, 14, 513)
    rom = tp.reduce(
        fom,
        [fom.solve(np.union1d(t, np.geomspace(1e-6, 1e-2, 20)), rtol=1e-6)],
        modes=26,
        points=40,
        snapshots="standard",
    )
    hand, start = ByHand(rom), rom.solve(t[:1]).coefficients[0]
    (gather, scatter, matrix, _, offset, *_), first, times = (
        hand.arrays,
        start.numpy(force=True),
        torch.tensor(t, device=device),
    )

    def jacobian(_: float, c: np.ndarray) -> np.ndarray:
        u, v = np.split(c @ gather + offset, 2)
        return (matrix + (gather[:, : len(u)] * (2 * u * v) + gather[:, len(u) :] * (u * u)) @ scatter).T

    solvers = hand.scipy(t, 0.0, first, ("Radau", "BDF"), jacobian)
    error = functools.partial(relative, expected=solvers["odeint (LSODA)"](3e-13))
    solution = rom.solve(times, None, start)
    setting = f"auto ({solution.stats['method']}), rtol 1e-08"
    mine = Entrant(
        "torchpod",
        lambda: rom.solve(times, None, start).coefficients.cpu(),
        error(solution.coefficients.cpu()),
        setting,
    )
    yield from race(
        "stiff, r = 26: 513 outputs",
        [mine, fastest("SciPy", solvers, error, SLACK * mine.error)],
        {"SciPy": 5},
    )
