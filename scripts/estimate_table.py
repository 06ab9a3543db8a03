"""The error estimate beside the true error, on the gallery's studies trained well and badly. It takes ten minutes."""

import argparse
import dataclasses
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

import torchpod as tp
from torchpod.files.signals import extent
from torchpod.reduction.sampling import Range
from torchpod.study.cases import Solve
from torchpod.study.definition import Study, read_study

# Each study, with the cells that it gets here if those are fewer than its own.
STUDIES = {
    "thermal-block": 16,
    "battery": None,
    "reactor": None,
    "concrete": None,
    "fisher-kpp": None,
    "furnace-wall": None,
    "tissue-3d": 4,
    "brusselator-1d": None,
}
UNSEEN = 10


def solved(study: Study, case: Solve) -> tp.Trajectory:
    if case.is_orbit:
        return study.fom.periodic_orbit(case.mu, steps=case.steps)
    return study.fom.solve(case.t, case.mu, rtol=min(case.rtol, 1e-7))


def models(study: Study, runs: list[tp.Trajectory]) -> Iterator[tuple[str, tp.ReducedModel]]:
    def reduced(some: list[tp.Trajectory], **changes: object) -> tp.ReducedModel:
        options: dict[str, Any] = dataclasses.asdict(study.options) | changes | {"estimate": True}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The reduced model")  # three of these are meant to be poor
            return tp.reduce(study.fom, some, **options).without_warnings()

    rom = reduced(runs)
    yield "as given", rom
    yield "1/3 of the modes", reduced(runs, modes=max(2, rom.dimension // 3), tol=None, points=None)
    if points := max((len(x) for x in rom.interpolation_points), default=0):
        yield "1/4 of the points", reduced(runs, points=max(1, points // 4))
    yield "one run", reduced(runs[:1], modes=None, tol=None, points=None)


def seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def greatest(fom: tp.FullModel, states: torch.Tensor) -> torch.Tensor:
    """Each species' greatest L2 norm."""
    rows = states.flatten(0, 1)
    return ((fom.mass @ rows.T).T * rows).sum(dim=1).view(len(states), -1).amax(dim=0).sqrt()


def row(study: Study, rom: tp.ReducedModel, unseen: list[tp.Trajectory]) -> tuple[list[float], str]:
    """The ratios of the greatest estimate to the greatest error, for each value and species."""
    ratios, errors, costs = list[float](), list[float](), list[float]()
    for run in unseen:
        start = None if run.period is None else rom.project(run.states[0], run.mu)
        out = rom.solve(run.t, run.mu, start, on_failure="mark")
        if out.failed:
            continue
        true = greatest(study.fom, out.states - run.states)
        spreads = greatest(study.fom, run.states - study.fom.mean(run.states).mean(dim=0)[:, None])
        ratios += (rom.estimate(out).amax(dim=0) / true).tolist()
        errors.append(float((true / spreads).max()))
        if len(costs) < 3:
            plain = seconds(lambda run=run, start=start: rom.solve(run.t, run.mu, start))  # type: ignore[misc]
            costs.append(seconds(lambda out=out: rom.estimate(out)) / plain)  # type: ignore[misc]
    if not ratios:
        return [], f"{rom.dimension} | every solve fails | |"
    spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
    return ratios, f"{rom.dimension} | {np.median(errors):.0e} | {spread} | {np.median(costs):.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    print(
        "| Study | Trained | Modes | Error | Estimate / error | Cost in solves |\n|---|---|---|---|---|---|"
    )
    found: list[float] = []
    for name in parser.parse_args().studies:
        study, random = read_study(name, STUDIES.get(name)), np.random.default_rng(0)
        assert isinstance(study.training, list)
        cases = [case for case in study.training if isinstance(case, Solve)]
        runs = [solved(study, case) for case in cases]
        extents = {n: [end for case in cases for end in extent(case.mu[n])] for n in cases[0].mu}
        numbers = [name for name, value in cases[0].mu.items() if isinstance(value, float)]
        ranges = {name: Range.spanning(min(extents[name]), max(extents[name])) for name in numbers}
        values = [
            {**cases[0].mu, **{n: r.at(random.random()) for n, r in ranges.items()}} for _ in range(UNSEEN)
        ]
        unseen = [solved(study, dataclasses.replace(cases[0], mu=mu)) for mu in values]
        for way, rom in models(study, runs):
            ratios, text = row(study, rom, unseen)
            found += ratios
            print(f"| {name} | {way} | {text} |", flush=True)
    share = np.mean([0.5 <= ratio <= 3 for ratio in found])
    print(f"\n{share:.0%} of {len(found)} ratios lie within 0.5 to 3. The least is {min(found):.2f}.")


if __name__ == "__main__":
    with torch.no_grad():
        main()
