"""Training to a tolerance, and the error estimate, beside pyMOR's POD-greedy on its parabolic thermal block."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import skfem
from pymor.algorithms.greedy import RBSurrogate
from pymor.analyticalproblems.functions import ConstantFunction
from pymor.analyticalproblems.instationary import InstationaryProblem
from pymor.analyticalproblems.thermalblock import thermal_block_problem
from pymor.core.logger import set_log_levels
from pymor.discretizers.builtin import discretize_instationary_cg
from pymor.parallel.dummy import dummy_pool
from pymor.parameters.functionals import ExpressionParameterFunctional
from pymor.reductors.parabolic import ParabolicRBReductor

import torchpod as tp

from . import models
from .measure import Entrant, Row, Setup, race, timed

set_log_levels({"pymor": "WARNING"})

TOL, STEPS, RANGE = 1e-3, 50, (0.1, 1.0)
TIMES = np.linspace(0, 1, STEPS + 1)
NAMES = ("k0", "k1", "k2", "k3")  # of the blocks, along x first
UNSEEN = np.random.default_rng(1).uniform(*RANGE, (20, len(NAMES)))
MOST_MODES = 80


@dataclass(frozen=True)
class Outcome:
    """`tightness` is the estimate over the true error, for each unseen value."""

    entrant: Entrant
    training_seconds: float
    modes: int
    solves: int
    tightness: list[float]

    def columns(self) -> Row:
        return {
            "modes": self.modes,
            "full solves": self.solves,
            "estimate over truth": f"{min(self.tightness):.2f} to {max(self.tightness):.2f}",
        }


class ThermalBlock:
    """A unit source in four blocks, from zero, with zero on the boundary. Both get pyMOR's mesh and P1."""

    def __init__(self, nodes: int) -> None:
        problem = InstationaryProblem(thermal_block_problem((2, 2), RANGE), ConstantFunction(0.0, 2), T=1.0)
        self.fom, data = discretize_instationary_cg(problem, diameter=1 / int((nodes / 2) ** 0.5), nt=STEPS)
        grid = data["grid"]
        blocks = {name: lambda x, k=k: (x[0] > 0.5) + 2 * (x[1] > 0.5) == k for k, name in enumerate(NAMES)}
        points, cells = (np.ascontiguousarray(a.T) for a in (grid.centers(2), grid.subentities(0, 2)))
        self.mesh = skfem.MeshTri(points, cells).with_subdomains(blocks)
        self.mass = self.fom.l2_product.matrix

    def error(self, found: np.ndarray, expected: np.ndarray) -> float:
        """The error of a species, as in `models.species_error`, for `(nodes, time)`."""
        mean = (self.mass @ expected).sum(axis=0).mean() / self.mass.sum()
        squares = [(u * (self.mass @ u)).sum(axis=0).max() for u in (found - expected, expected - mean)]
        return float(np.sqrt(squares[0] / squares[1]))

    def with_torchpod(self, device: str) -> Outcome:
        problem = tp.ReactionDiffusion(
            self.mesh,
            degree=1,
            parameters=dict.fromkeys(NAMES, 1.0),
            diffusion={"u": {name: name for name in NAMES}},
            reaction={"u": 1},
            dirichlet={"all": {"u": 0}},
        )
        fom = tp.FullModel(problem, device)
        tp.greedy(fom, TIMES[:3], {"k0": RANGE}, tol=0.1)  # loads the compiled code
        ranges = dict.fromkeys(NAMES, RANGE)
        rom, taken = timed(lambda: tp.greedy(tp.FullModel(problem, device), TIMES, ranges, tol=TOL))
        errors, tightness = [], []
        for values in UNSEEN:
            mu = dict(zip(NAMES, values.tolist(), strict=True))
            expected, solution = fom.solve(TIMES, mu, rtol=1e-6).states, rom.solve(TIMES, mu)
            errors.append(models.species_error(fom, solution.states, expected))
            tightness.append(
                float(rom.estimate(solution).max() / fom.norm(solution.states - expected, "L2").max())
            )
        entrant = Entrant("torchpod", lambda: rom.estimate(rom.solve(TIMES, mu)).cpu(), max(errors))
        return Outcome(entrant, taken, rom.dimension, len(rom.provenance["runs"]), tightness)

    def with_pymor(self, limit: float) -> Outcome:
        """It stops at the first basis whose true error at the unseen values is within `limit`, which is not timed."""
        fom, product = self.fom, self.fom.h1_0_semi_product
        coercivity = ExpressionParameterFunctional("min(diffusion)", fom.parameters)
        reductor = ParabolicRBReductor(fom, product=product, coercivity_estimator=coercivity)
        values = [fom.parameters.parse(row) for row in UNSEEN]
        runs, candidates = [fom.solve(mu) for mu in values], fom.parameters.space(*RANGE).sample_uniformly(3)
        surrogate, error, taken = RBSurrogate(fom, reductor, True, None, None, dummy_pool), np.inf, 0.0
        while error > limit and len(reductor.bases["RB"]) < MOST_MODES:
            taken += timed(lambda: surrogate.extend(surrogate.evaluate(candidates)[1]))[
                1
            ]  # a round of `rb_greedy`
            rom = surrogate.rom
            found = [reductor.reconstruct(rom.solve(mu)) for mu in values]
            error = max(self.error(a.to_numpy(), b.to_numpy()) for a, b in zip(found, runs, strict=True))
        tightness = []
        for mu, states, run in zip(values, found, runs, strict=True):  # in the norm that its bound is for
            miss = states - run
            square = (
                miss[-1].norm2(fom.l2_product)[0] / coercivity(mu) + miss[1:].norm2(product).sum() / STEPS
            )
            tightness.append(float(np.ravel(rom.estimate_error(mu))[-1] / np.sqrt(square)))
        entrant = Entrant(
            "pyMOR", lambda: rom.compute(solution=True, solution_error_estimate=True, mu=mu), error
        )
        return Outcome(entrant, taken, rom.order, rom.order, tightness)


def thermal_block(setup: Setup) -> Iterator[Row]:
    block = ThermalBlock(setup.training_nodes or 1201)
    ours = block.with_torchpod(setup.device)
    theirs = block.with_pymor(ours.entrant.error or TOL)
    for own in (ours, theirs):
        ratio: Row = (
            {"ratio": own.training_seconds / ours.training_seconds, "target": 5} if own is theirs else {}
        )
        yield {"work": "Training", "who": own.entrant.name, "seconds": own.training_seconds, **ratio}
    rows = race("Solve and estimate", [ours.entrant, theirs.entrant], {"pyMOR": 5})
    yield from (row | outcome.columns() for row, outcome in zip(rows, (ours, theirs), strict=True))
