"""A study file, read and checked as far as that is possible without solving."""

import dataclasses
import math
import os
from dataclasses import dataclass
from pathlib import Path

import psutil

from ..arguments import Device, as_count, as_device
from ..errors import warn
from ..files.signals import check_signals
from ..formulas.program import names_read
from ..full.model import FullModel
from ..problems.equations import check_autonomous
from ..problems.outputs import Output
from ..reduction.options import Options
from ..reduction.snapshots.plan import Plan
from ..report.findings import Reference
from ..signals import Signal, values_at
from . import source, tolerance, values
from .boxes import cell_counts
from .cases import RTOL, STEPS, Case, Solve, recordings
from .keys import Table
from .models import MESH_KEYS, full_model, outputs_in

_KEYS = (
    *("description", "mesh", "matrices", "parameters", "diffusion", "reaction", "dirichlet", "flux", "loads"),
    *("capacity", "velocity", "initial", "time", "training", "validation", "reduction", "reference"),
    "outputs",
    *("tables", "latent_heat"),
)
_FIGURES = ("period", "H1", "L2", "projection_H1", "projection_L2")


@dataclass(frozen=True, eq=False)
class Study:
    name: str
    description: str
    fom: FullModel
    training: list[Case] | tolerance.Greedy
    validation: list[Case]
    options: Options
    reference: Reference  # for the first validation value
    outputs: dict[str, Output]


def read_study(study: str | os.PathLike[str], cells: int | None = None, device: Device = "cpu") -> Study:
    cells, device = None if cells is None else as_count(cells, "cells"), as_device(device)
    path = source.find(study)
    content = source.read_toml(path)
    try:
        return _study(Table(content, "", _KEYS, path.absolute().parent), path, cells, device)
    except (ValueError, TypeError, FileNotFoundError) as error:
        kind = FileNotFoundError if isinstance(error, FileNotFoundError) else ValueError
        raise kind(f"{study}: {error}") from None


def _study(root: Table, path: Path, cells: int | None, device: Device) -> Study:
    time = root.table("time", ("orbit", "steady", "start", "end", "steps", "rtol"))
    training = root.table("training", (*values.KEYS, *tolerance.KEYS, "runs"))
    validation = root.table("validation", (*values.KEYS, "runs", "steps"))
    reduction = root.table("reduction", [field.name for field in dataclasses.fields(Options)])
    options = _options(reduction)
    values.check_defaults(root.table("parameters", None))
    fom, greedy = full_model(root, cells, device), None
    outputs = outputs_in(root, fom)
    if time.flag("steady"):
        validation.exclude(["steps"], "with time.steady = true")
    if "tol" in training:
        greedy = tolerance.greedy_in(training, reduction, fom, _solve(time, {}, None), options, outputs)
        taught: list[Case] = [*greedy.extremes]
    else:
        training.exclude(tolerance.KEYS, "without training.tol")
        taught = _cases(fom, training, time, None) or [_solve(time, {**fom.defaults}, None)]
    tested = _cases(fom, validation, time, validation.whole("steps", None))
    if "steps" in validation and not any(isinstance(case, Solve) for case in tested):
        tested += [_solve(time, case.mu, validation.whole("steps")) for case in taught]
    for case in (*taught, *tested):
        _check_case(fom, case)
    _check_varied(fom, [case for case in (*taught, *tested) if isinstance(case, Solve)])
    _check_reduction(fom, taught, options)
    description, reference = root.text("description", ""), _reference(root, cells)
    return Study(path.stem, description, fom, greedy or taught, tested, options, reference, outputs)


def _options(table: Table) -> Options:
    estimate = "estimate" not in table or table.flag("estimate")
    try:
        return dataclasses.replace(Options(**table.content), estimate=estimate)
    except ValueError as error:
        raise ValueError(f"reduction.{error}") from None


def _cases(fom: FullModel, table: Table, time: Table, steps: int | None) -> list[Case]:
    points = values.parameter_values(table, fom.defaults, to_the_ends=table.name == "training")
    solves = [_solve(time, mu, steps) for mu in points]
    return [*solves, *recordings(table, fom)]


def _solve(time: Table, mu: values.Mu, steps: int | None) -> Solve:
    own_steps, rtol = time.whole("steps", STEPS), time.number("rtol", RTOL)
    if not 1e-13 <= rtol < 1:
        raise time.refuse("rtol", "must lie between 1e-13 and 1.")
    if time.flag("steady"):
        time.exclude(
            ["start", "end", "steps", "rtol", *["orbit"] * time.flag("orbit")], "with time.steady = true"
        )
        return Solve(mu, 0.0, None, 0, rtol, steady=True)
    if time.flag("orbit"):
        time.exclude(["start", "end"], "with time.orbit = true, which finds the period")
        return Solve(mu, 0.0, None, steps or own_steps, rtol)
    if "end" not in time:
        raise ValueError(
            "The key time.end is missing. Give the last time, time.orbit = true for a cycle, or time.steady = true."
        )
    if time.get("end") == math.inf:
        raise time.refuse(
            "end", "is no time. For the state that the solution tends to, give time.steady = true."
        )
    start, end = time.number("start", 0.0), time.number("end")
    if end <= start:
        raise time.refuse("end", f"must be later than the start, {start:g}.")
    return Solve(mu, start, end, steps or own_steps, rtol)


def _check_case(fom: FullModel, case: Case) -> None:
    model = fom.discretisation
    if isinstance(case, Solve) and case.steady:
        signals = [f"the signal {name}" for name, value in case.mu.items() if isinstance(value, Signal)]
        check_autonomous(model.timed + signals, "steady_state")
    check_signals(case.mu, case.interval)
    if not isinstance(case, Solve):
        return
    if case.is_orbit:
        check_autonomous(model.timed)
    if (size := 8 * (case.steps + 1) * math.prod(model.shape)) > psutil.virtual_memory().total:
        raise ValueError(f"A run of {case.steps} steps takes {size / 1e9:,.0f} GB. Use fewer steps or cells.")
    for entry in model.equations.plain_diffusion:
        if not (entry.signed or entry.expr.has(*model.equations.spatial)):
            value = float(
                model.formulas([entry.expr])(fom.nodes[:1], case.start, values_at(case.mu, case.start))[0]
            )
            if not 0 <= value < math.inf:
                raise ValueError(f"{entry.label} is {value:g} for mu = {case.mu}. It must be 0 or more.")


def _check_varied(fom: FullModel, solves: list[Solve]) -> None:
    """Equal runs would validate perfectly."""
    used = names_read((entry.expr for entry in fom.discretisation.entries), fom.defaults)
    for name in fom.defaults:
        if name not in used and len({case.mu[name] for case in solves}) > 1:
            warn(f"The study varies {name}, but no formula depends on it.")


def _check_reduction(fom: FullModel, training: list[Case], options: Options) -> None:
    """A plan needs no states, and refuses what `reduce` would refuse after the solves."""
    plan = Plan(fom, training, options)
    count = sum(len(header.t) for header in plan.headers)
    if (options.points or 0) > count and any(term.treatment.startswith("deim") for term in plan.terms):
        raise ValueError(f"reduction.points = {options.points} is more than the {count} snapshots hold.")


def _reference(root: Table, cells: int | None) -> Reference:
    """Published figures hold for one mesh, and are left out on any other."""
    table, mesh = root.table("reference", ("source", "cells", *_FIGURES)), root.table("mesh", MESH_KEYS)
    figures = {name: table.number(name) for name in _FIGURES if name in table}
    source = table.text("source", "reference")
    if "box" not in mesh:
        table.exclude(["cells"], "without mesh.box")
    elif figures and table.whole("cells") != max(cell_counts(mesh, cells)):
        return {}
    return {"source": source, **figures} if figures else {}
