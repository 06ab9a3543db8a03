"""What a reduced solve or an orbit search refuses, and what it warns of."""

import functools
import math
from collections.abc import Collection, Sequence

import numpy as np
import torch
from sympy import Symbol
from torch import Tensor

from ...arguments import as_array, as_count, as_positive, check_finite, check_finite_times, owner_of
from ...errors import check_choice, warn
from ...formulas.functions import Heaviside, Sign
from ...formulas.parsing import TIME
from ...formulas.tables import out_of_range
from ...kernels.pointers import Floats
from ...signals import Signal, other_clock
from ...solvers.interface import Settings
from ..coverage import fast_pulse, trusted_ranges
from ..equations import Equations
from ..parameters import Values, as_rows, from_rows, joined, knot_columns
from ..structure import Structure
from ..system import System

_OUT_OF_RANGE = ", the range that the model was built on. It may be inaccurate there."
_OFF_ORBIT = (
    "The model was built on periodic orbits alone, so a solve from the problem's initial state may be far off. "
    "Give initial=rom.periodic_orbit(mu).coefficients[0], or reduce runs of fom.solve too."
)
_STEADY_ONLY = (
    "The model was built on steady states alone, so a solve in time may be far off. Call steady_state, or reduce "
    "runs of fom.solve too."
)
_STEADY_GAINS = (
    "The model was built on steady states alone, so only the gains at omega = 0 hold. For responses in time or "
    "frequency, build it on times: tp.greedy(fom, t, ranges, signals=inputs)."
)
TOPICS = ("range", "speed", "start", "walls")  # of the warnings that a model gives once
_UNLIKELY = 4.0  # the norm of a standard normal vector exceeds its usual size by this once in a million draws
_TABLE_TIMES = 100  # of a solution, at which its tables are looked at
_SLACK = 1e-6  # of a range, so that rounding to float32 does not leave it
# The default rtol, and the least that rounding allows. The default atol is a hundredth of it, times the size.
_RTOL = {torch.float64: (1e-8, 1e-14), torch.float32: (1e-5, 1e-7)}


def check_precision(dtype: torch.dtype) -> None:
    if dtype not in _RTOL:
        raise ValueError(f"A model in {dtype} is too coarse to solve. Cast it with .float() or .double().")


def settings_for(
    system: System,
    rtol: float | None,
    atol: float | None,
    method: str,
    max_steps: int | None,
    on_failure: str,
) -> Settings:
    check_choice("method", method, ("auto", "explicit", "implicit"))
    check_choice("on_failure", on_failure, ("raise", "mark"))
    dtype = system.arrays["mass"].dtype
    check_precision(dtype)
    default, least = _RTOL[dtype]
    relative = default if rtol is None else as_positive(rtol, "rtol")
    if not least <= relative < 1:
        raise ValueError(f"rtol={rtol!r} cannot be met in {dtype}. It must lie between {least:g} and 1.")
    small = least_size(system.structure)
    absolute = default * small if atol is None else as_positive(atol, "atol")
    steps = math.inf if max_steps is None else as_count(max_steps, "max_steps")
    loosest = relative * small if atol is None and relative > default else 0.0
    return Settings(
        relative, absolute, method, steps, on_failure == "mark", least_size=small, loosest_atol=loosest
    )


def least_size(structure: Structure) -> float:
    """The default atol / rtol. Within the paper's sets all ordinary sizes share it, so such models can swap states."""
    size = structure.runs.size
    return (size if structure.balanced else max(min(1.0, 100 * size), size / 10)) / 100


def is_new(system: System, topic: str, case: str = "") -> bool:
    """Whether the model is yet to warn of this. It will not be so again."""
    new = not has_warned(system, topic, case)
    system.memory.warned.add(f"{topic} {case}")
    return new


def has_warned(system: System, topic: str, case: str = "") -> bool:
    return topic in system.memory.warned or f"{topic} {case}" in system.memory.warned


def invalid_members(
    system: System,
    times: Tensor,
    parameters: Tensor,
    starts: Tensor | None,
    batch: tuple[int, ...],
    mark: bool,
) -> np.ndarray | None:
    """Those that cannot be solved, if any. Without `mark`, the first of them raises an error that says why."""
    if len(parameters) == 0:
        return None
    t, rows = as_array(times), as_array(parameters)
    invalid = np.zeros(len(rows), dtype=bool)
    if not ((t[1:] >= t[:-1]).all() and math.isfinite((t[-1] - t[0]).sum())):
        if not mark or t.shape[1] < len(rows) or not batch:
            _refuse_times(t.reshape(len(t), *batch) if t.shape[1] > 1 else t[:, 0])
        invalid |= ~((t[1:] >= t[:-1]).all(axis=0) & np.isfinite(t).all(axis=0))
    if starts is not None and not np.isfinite(values := as_array(starts)).all():
        if not mark:
            check_finite(torch.from_numpy(values.reshape(*batch, -1)), "initial")
        invalid |= ~np.isfinite(values).all(axis=1)
    # Values within the ranges of the runs need no further look. No training sees all corners of a field's.
    if _outside(system, rows) or system.structure.shaped:
        if not mark:
            named = from_rows(
                torch.from_numpy(rows).view(*batch, -1), system.structure.parameters, system.signals
            )
            for name, value in named.items():
                check_finite(value.values if isinstance(value, Signal) else value, f"mu[{name!r}]")
        invalid |= ~np.isfinite(rows).all(axis=1)
        for check in system.equations.sign_checks:
            least = _least(system, check.section, times.detach(), parameters.detach())
            wrong = least < 0 if check.allows_zero else least <= 0
            if wrong.any() and not mark:
                cause = _outside(system, rows[wrong]) or _outside(system, rows) or {"": "mu has a field"}
                raise ValueError(f"{next(iter(cause.values()))}, and {check.message.format(least.min())}")
            invalid |= wrong
        outside = {} if invalid.all() else _outside(system, rows[~invalid], warning=True)
        if phrases := [phrase for case, phrase in outside.items() if is_new(system, "range", case)]:
            warn(" and ".join(phrases) + _OUT_OF_RANGE)
    return invalid if invalid.any() else None


def _refuse_times(t: Floats) -> None:
    check_finite_times(torch.from_numpy(t))
    i, *member = np.argwhere(t[1:] < t[:-1])[0].tolist()
    first, second = ([k, *member] for k in (i, i + 1))
    raise ValueError(f"t must increase, but t{first} = {t[tuple(first)]} and t{second} = {t[tuple(second)]}.")


def _outside(system: System, rows: Floats, warning: bool = False) -> dict[str, str]:
    """A phrase for each parameter that leaves its range, or is NaN. Its key tells the side, and whether by far.

    A `warning` leaves out those whose size does no harm.
    """
    names, found = system.structure.parameters, {}
    lows, highs = (rows[0], rows[0]) if len(rows) == 1 else (rows.min(axis=0), rows.max(axis=0))
    extremes = dict(
        zip(names, zip(lows[: len(names)].tolist(), highs[: len(names)].tolist(), strict=True), strict=True)
    )
    for name, place in knot_columns(names, system.signals).items():
        extremes[name] = lows[place].min(), highs[place].max()
    ranges = as_array(system.arrays["parameter_ranges"])
    limits = _trusted(system, ranges) if warning else ranges
    for name, (low, high), (floor, ceiling) in zip(names, ranges.tolist(), limits.tolist(), strict=True):
        (least, most), slack = extremes[name], _SLACK * max(abs(low), abs(high))
        if not floor - slack <= least <= most <= ceiling + slack:
            value = least if least < floor - slack else most
            case = f"{name} {value < low} {max(low - value, value - high) > high - low}"
            found[case] = f"mu[{name!r}] = {value:g} lies outside [{low:g}, {high:g}]"
    for field in system.structure.normal:
        own = rows[:, [k for k, name in enumerate(names) if owner_of(name) == field]]
        norm, usual = np.linalg.norm(own, axis=1).max(), math.sqrt(own.shape[1])
        if norm > usual + _UNLIKELY:
            found[f"{field}[] True False"] = (
                f"mu[{field!r}] has the norm {norm:.3g}, and normal draws have about {usual:.3g}"
            )
    return _fields_once(found)


def _trusted(system: System, ranges: Floats) -> Floats:
    """The user's code may make a linear model nonlinear."""
    is_plain = system.code is None and not system.routines
    return trusted_ranges(system.equations, ranges) if is_plain else ranges


def _fields_once(phrases: dict[str, str]) -> dict[str, str]:
    """The first coefficient speaks for its field, whichever side it is on."""
    merged: dict[str, str] = {}
    for case, phrase in phrases.items():
        name, _, far = case.split()
        if (field := owner_of(name)) == name:
            merged[case] = phrase
        elif not any(key.startswith(f"{field} ") for key in merged):
            merged[f"{field} {far}"] = phrase.replace(f"mu[{name!r}]", f"mu[{field!r}]{name[len(field) :]}")
    return merged


def _least(system: System, section: str, times: Tensor, parameters: Tensor) -> Floats:
    """For each member, at its start and at the knots of its signals."""
    when = torch.cat(
        [times[:1], *(s.times[:, None].expand(-1, times.shape[1]) for s in system.signals.values())]
    )
    values = as_array(system.section(section, when.clamp(times[0], times[-1]), system.values(parameters)))
    values = np.broadcast_to(values, (len(when), len(parameters), values.shape[-1]))
    return np.fmin.reduce(values, axis=(0, 2), initial=math.inf)


def check_own_start(system: System) -> None:
    """The modes of a cycle can hold the initial state well, and still lose all that follows it."""
    if system.structure.runs.orbits and is_new(system, "start"):
        warn(_OFF_ORBIT)


def check_transient(system: System) -> None:
    if is_new(system, "start", "steady"):
        warn(_STEADY_ONLY)


def check_varied(system: System, inputs: Sequence[str]) -> None:
    """The modes need not hold the response to a parameter that had one value in all of the training."""
    limits = _trusted(system, as_array(system.arrays["parameter_ranges"]))
    fixed = [n for n, (low, high) in zip(system.structure.parameters, limits, strict=True) if low == high]
    owners = dict.fromkeys(owner_of(name) for name in inputs if name in fixed)
    if names := [name for name in owners if is_new(system, "range", f"{name} unvaried")]:
        warn(
            f"The training did not vary the inputs {names}, so the response to them may be far off. Give "
            "tp.greedy their ranges, or reduce runs that vary them."
        )


def check_linearization(system: System, inputs: Sequence[str], mu: Values, t: Tensor) -> None:
    check_varied(system, inputs)
    if system.structure.steady and is_new(system, "start", "gains"):
        warn(_STEADY_GAINS)
    invalid_members(system, t.reshape(1, 1), as_rows(mu, (), system.arrays["mass"]), None, (), False)


def check_times(system: System, times: Tensor) -> None:
    """Data that moves through space was interpolated only for the times of the runs."""
    sections = system.equations.sections.values()
    if any(b.interpolated and s.depends_on_time(block=k) for s in sections for k, b in enumerate(s.blocks)):
        t, runs = as_array(times), system.structure.runs
        first, last, slack = t[0].min(), t[-1].max(), _SLACK * (runs.end - runs.start)
        if (first < runs.start - slack or last > runs.end + slack) and is_new(system, "range", "t"):
            warn(f"t from {first:g} to {last:g} leaves [{runs.start:g}, {runs.end:g}]{_OUT_OF_RANGE}")


@torch.no_grad()
def check_tables(system: System, times: Tensor, parameters: Tensor, c: Tensor) -> None:
    """Warns once of each table that the solution `(times, members, modes)` has read beyond its rows."""
    some, mu = slice(None, None, len(times) // _TABLE_TIMES + 1), system.values(parameters)
    for t, own in (times[some], c[some]), (times[-1:], c[-1:]):
        z = joined([system.lift(t, mu), own])
        for table, values in system.table_arguments(t, mu, z):
            seen = as_array(values)
            seen = seen[np.isfinite(seen)]
            message = out_of_range(table, seen.min(), seen.max()) if len(seen) else ""
            if message and is_new(system, "range", f"table {table.name}"):
                warn(message)


def check_clocks(system: System, times: Tensor) -> None:
    t = as_array(times)
    for name, signal in system.signals.items():
        if (warning := other_clock(name, signal, t[0].min(), t[-1].max())) and is_new(system, "range", name):
            warn(warning)


def check_speeds(system: System, times: Tensor, parameters: Tensor, own_start: bool) -> None:
    """Modes that have not seen the thin layers of a short pulse miss them. A formula's speed has its ranges."""
    structure, t, rows = system.structure, as_array(times), as_array(parameters)
    ranges = dict(zip(structure.parameters, as_array(system.arrays["parameter_ranges"]), strict=True))
    first, last, found = t[0].min(), t[-1].max(), {}
    for name, place in knot_columns(structure.parameters, system.signals).items():
        if last == first or name not in structure.resolutions or has_warned(system, "speed", name):
            continue
        resolution, signal = structure.resolutions[name], system.signals[name]
        knots = as_array(signal.times)
        begin, end = knots.searchsorted([first, last], "right")
        during = slice(max(begin - 1, 0), end + 2)  # with the end of a pulse that the solve cuts short
        knots, values = knots[during], rows[:, place][:, during]
        if own_start and ((first < t) & (t < first + resolution / 4)).any():
            knots, values = _from_rest(knots, values, signal.kind, first, resolution)
        when = fast_pulse(knots, values, signal.kind, resolution, float(np.ptp(ranges[name])))
        if when is not None and when <= last and is_new(system, "speed", name):
            found[name] = max(when, first)
    if found:
        name = min(found, key=found.__getitem__)
        warn(
            f"{' and '.join(f'mu[{n!r}]' for n in found)} change{'s' * (len(found) == 1)} faster than the model was "
            f"trained for: near t = {found[name]:g} there is a pulse shorter than the "
            f"{structure.resolutions[name]:.3g} that its training resolved. It may be inaccurate during and soon "
            f"after such pulses. Train it with times t that resolve them, by tp.greedy(..., signals={list(found)}) "
            "or on runs with such pulses."
        )


def _from_rest(
    knots: Floats, values: Floats, kind: str, start: float, resolution: float
) -> tuple[Floats, Floats]:
    """A pulse may begin with the solve. Before that, a signal counts as at its value nearest to zero."""
    if knots[0] < start and kind == "linear":
        return knots, values
    rest = np.clip(0, values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True))
    later = knots > start
    before = start - resolution * np.array([1, 0.01, 0])
    return np.append(before, knots[later]), np.hstack([rest, rest, values[:, :1], values[:, later]])


def check_jumps(system: System, varied: Collection[str]) -> None:
    """A gradient follows a jump at a time that the data give. It misses one that the state or space decides."""
    if not system.equations.has_jumps:
        return
    ramps = tuple(name for name, signal in system.signals.items() if signal.kind == "linear")
    for name in _missed_jumps(system.equations, ramps):
        if name in system.structure.species or name in map(owner_of, varied):
            warn(f"{name!r} moves a jump of heaviside or sign, which the gradient misses. Use tanh instead.")
            return


@functools.lru_cache(maxsize=16)
def _missed_jumps(equations: Equations, ramps: tuple[str, ...]) -> list[str]:
    clocks = TIME, *map(Symbol, ramps)
    species, missed = (
        list(map(Symbol, (*equations.structure.fields, *equations.structure.shaped))),
        set[str](),
    )
    in_rate, checks = equations.rate_sections, [c.section for c in equations.sign_checks]
    for name, section in equations.sections.items():
        for block in section.blocks if section.has_jumps and name not in checks else ():
            for jump in set().union(*(expr.atoms(Heaviside, Sign) for expr in section.expressions(block))):
                if name not in in_rate or jump.has(*species) or not jump.has(*clocks):
                    timed = jump.has(*clocks) and name not in in_rate  # the lift's share of the start
                    missed |= set() if timed else {symbol.name for symbol in jump.free_symbols}
    return sorted(missed)
