"""`tp.validate`, and the report that it gives."""

import math
import numbers
import os
from collections.abc import Iterable, Sized
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..arguments import as_times
from ..full.model import FullModel
from ..full.trajectory import own_states
from ..problems.outputs import Outputs
from ..progress import progress_bar
from ..reduced.model import ReducedModel
from ..reduced.solution import Solution
from ..reduction.headers import Header, Labelled, is_steady
from ..reduction.reduce import as_runs
from ..reduction.snapshots.plan import checked_states
from ..signals import one_member
from .comparison import Comparison, ModelPair
from .findings import Check, Findings, share_spreads
from .search import search_record
from .summary import summarise
from .terminal import validation_report

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from torch.utils.tensorboard import SummaryWriter

_SAME_NODE = 1e-6  # of the greatest coordinate, which allows for a model in float32


class Validation:
    """How well a reduced model follows some runs. `print` gives its verdict, and a notebook shows it."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings

    @property
    def errors(self) -> Tensor:
        """`(runs, species)`, on the CPU: each species' greatest L2 error over its spread.

        It is infinite where the reduced solve fails, and NaN where a study's full solve does.
        """
        findings = self._findings
        checks, count = findings.validation or findings.training, len(findings.rom.species)
        return torch.from_numpy(np.stack([_greatest(check, count) for check in checks]))

    @property
    def output_errors(self) -> dict[str, float]:
        """Each output's greatest error over all runs, in its own unit."""
        return self._findings.output_errors

    def __str__(self) -> str:
        return validation_report(summarise(self._findings))

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from .notebook import validation_html

        return validation_html(self._findings)

    def figures(self) -> dict[str, "Figure"]:
        """Matplotlib figures by name. Those of a single run show the worst."""
        from .figures import figures

        return figures(self._findings)

    def log(self, writer: "SummaryWriter | str | os.PathLike[str]", step: int = 0) -> None:
        """Writes the verdict, the worst errors and the figures for TensorBoard.

        Args:
            writer: A `SummaryWriter`, which stays open, or the folder of a run, which is made if need be.
            step: Such as the epoch, so that several reports on one model give curves.
        """
        from .board import log_findings, opened

        if isinstance(step, bool) or not isinstance(step, numbers.Integral) or int(step) < 0:
            raise ValueError(f"step={step!r} must be a whole number, 0 or more.")
        with opened(writer) as board:
            log_findings(board, self._findings, str(self), int(step))


def _greatest(check: Check, species: int) -> np.ndarray:
    if "model" in check.species:
        return check.species["model"].max(axis=1)
    return np.full(species, math.inf if check.species else math.nan)


def validate(
    fom: FullModel,
    rom: ReducedModel,
    runs: Iterable[Labelled],
    *,
    progress: bool = False,
    outputs: Outputs | None = None,
) -> Validation:
    """Solves `rom` at the times, parameters and start of each run, and measures how far off it is.

    Args:
        runs: Trajectories of `fom`, or anything with `.t`, `.mu` and `.states`. They are taken one by one, so the
            states may load on access, or come from a generator.
        outputs: Names to `Output`s, whose errors are reported too. Left out, `rom.outputs`.
    """
    _check_models(fom, rom)
    models, defaults = ModelPair(fom, rom, outputs), rom.defaults | fom.defaults
    given = runs if hasattr(runs, "__next__") else as_runs(runs)
    checks: list[Check] = []
    worst: tuple[Comparison, Labelled] | None = None
    with progress_bar("Validation", len(given) if isinstance(given, Sized) else None, progress) as advance:
        for index, run in enumerate(given):
            header = _header(index, run, defaults)
            comparison = models.compare(header, _states(fom, header, run), advance)
            checks.append(comparison.check)
            if worst is None or comparison.check.severity > worst[0].check.severity:
                worst = comparison, run
    if worst is None:
        raise ValueError("runs is empty. Give at least one run of the full model.")
    comparison, run = worst
    comparison.look_closer()
    comparison.try_full_model(lambda: _states(fom, comparison.header, run))
    share_spreads(checks)
    return Validation(Findings("", "", rom, [], checks, search=search_record(rom)))


def _check_models(fom: FullModel, rom: ReducedModel) -> None:
    """The equations may differ, as when a network stands for the true reaction. The unknowns may not."""
    for name, model, kind in (("fom", fom, FullModel), ("rom", rom, ReducedModel)):
        if not isinstance(model, kind):
            raise TypeError(f"{name} must be a {kind.__name__}, not a {type(model).__name__}.")
    remedy = "Give the full model that it was reduced from."
    if rom.species != fom.species:
        raise ValueError(f"rom has the species {rom.species}, but fom has {fom.species}. {remedy}")
    own, nodes = rom.nodes.numpy(force=True), fom.nodes.numpy(force=True)
    if len(own) != len(nodes):
        raise ValueError(f"rom has {len(own)} nodes, but fom has {len(nodes)}. {remedy}")
    if own.shape != nodes.shape or (abs(own - nodes) > _SAME_NODE * abs(nodes).max(initial=0)).any():
        raise ValueError(f"rom has its nodes in other places than fom, or in another order. {remedy}")


def _header(index: int, run: Labelled, defaults: dict[str, float]) -> Header:
    if isinstance(run, Solution):
        raise TypeError(f"runs[{index}] is a reduced solution. Give runs of the full model, from fom.solve.")
    if not hasattr(run, "t") or not hasattr(run, "mu"):
        raise TypeError(
            f"runs[{index}] is a {type(run).__name__}. Wrap snapshots as Trajectory(t, states, mu)."
        )
    t, orbit = as_times(run.t, "cpu").numpy(force=True).copy(), getattr(run, "period", None) is not None
    return Header(index, t, one_member(run.mu, defaults), orbit, steady=is_steady(run))


def _states(fom: FullModel, header: Header, run: object) -> Tensor:
    name, shape = f"runs[{header.index}].states", (len(fom.species), len(fom.nodes))
    return checked_states(own_states(run), name, len(header.t), shape, fom.nodes)
