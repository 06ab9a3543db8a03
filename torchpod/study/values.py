"""The parameter values of a study: a list, a grid and a seeded sample. A value may be a signal."""

import itertools
import math
import random
from collections.abc import Callable, Mapping
from statistics import NormalDist

from ..arguments import coefficient_names, owner_of, with_coefficients
from ..files.signals import Value
from .fields import is_field
from .keys import Table
from .signals import is_signal, value_in

KEYS = ("list", "grid", "sample", "count", "seed", "mu")
_MOST = 100_000

Mu = dict[str, Value]


def parameter_values(table: Table, defaults: Mapping[str, float], to_the_ends: bool) -> list[Mu]:
    """Each names every parameter, and none comes twice. `mu` alone, with no `runs` either, is one point."""
    listed = [named_values(item) for item in table.tables("list", defaults)]
    points = [*listed, *_grid(table.table("grid", defaults)), *_sample(table, defaults, to_the_ends)]
    if "mu" in table and not points and "runs" not in table:
        points = [{}]
    shared = shared_values(table, defaults) if points else {}
    complete = [{**shared, **point} for point in points]
    return list({tuple(mu.values()): mu for mu in complete}.values())


def shared_values(table: Table, defaults: Mapping[str, float]) -> Mu:
    """What all the runs of a table have, unless they name another value."""
    return {**defaults, **named_values(table.table("mu", defaults))}


def named_values(table: Table) -> Mu:
    """A field has a list, with a number or a signal for each coefficient."""
    values = {}
    for name, given in table.content.items():
        label, count = table.label(name), table.fields.get(name)
        if count is None:
            values[name] = value_in(given, label, name, table.folder)
            continue
        if not isinstance(given, list) or len(given) != count:
            raise table.refuse(name, f"must be a list of the field's {count} coefficients.")
        for k, own in enumerate(coefficient_names(name, count)):
            values[own] = value_in(given[k], f"{label}[{k}]", own, table.folder)
    return values


def check_defaults(table: Table) -> None:
    """A saved model keeps its defaults, and they are numbers."""
    for name in table.content:
        if is_signal(table.get(name)) and not is_field(table.get(name)):
            raise table.refuse(
                name,
                f"must be a number. To drive the runs by a signal, give it as mu.{name} under [training] "
                "and [validation].",
            )


def _grid(table: Table) -> list[Mu]:
    table.exclude(table.fields, "to a field, whose values go in a list or a sample")
    axes = [_axis(table, name) for name in table.content]
    _check_count(table.name, math.prod(map(len, axes)))
    return [dict(zip(table.content, point, strict=True)) for point in itertools.product(*axes) if point]


def _axis(table: Table, name: str) -> list[Value]:
    given = table.get(name)
    if is_signal(given):
        return [value_in(given, table.label(name), name, table.folder)]
    if isinstance(given, list) and any(map(is_signal, given)):
        return [
            value_in(item, f"{table.label(name)}[{k}]", name, table.folder) for k, item in enumerate(given)
        ]
    if not isinstance(given, dict):
        return [*table.numbers(name)]
    span = table.table(name, ("from", "to", "count", "log"))
    count, place = span.whole("count", least=2), _placement(span)
    _check_count(span.name, count)
    return [place(k / (count - 1)) for k in range(count)]


def range_in(span: Table) -> tuple[float, float, bool]:
    """Its ends, and whether it is logarithmic."""
    low, high, log = span.number("from"), span.number("to"), span.flag("log")
    if low >= high:
        raise span.refuse("to", f"must be greater than from = {low:g}.")
    if log and low <= 0:
        raise span.refuse("from", "must be positive with log = true.")
    return low, high, log


def _placement(span: Table) -> Callable[[float], float]:
    """From [0, 1] to the range. Values are rounded, so that 2.7 in a range is the 2.7 of a list."""
    low, high, log = range_in(span)
    return lambda s: float(f"{low * (high / low) ** s if log else low * (1 - s) + high * s:.14g}")


def _sample(table: Table, defaults: Mapping[str, float], to_the_ends: bool) -> list[Mu]:
    """A Latin hypercube. For training its levels reach both ends, so that the model covers the whole range."""
    spans = table.table("sample", defaults)
    if not spans.content:
        table.exclude(["count", "seed"], f"without {spans.name}")
        return []
    count, columns = table.whole("count", least=1 + to_the_ends), {}
    _check_count(spans.name, count)
    for name in with_coefficients(spans.content, defaults):
        key = name if name in spans else owner_of(name)
        normal = key in spans.fields and spans.get(key) == "normal"
        if not normal and (not isinstance(spans.get(key), dict) or is_signal(spans.get(key))):
            raise spans.refuse(key, "must be a range, as in { from = 1.0, to = 2.0 }.")
        place = NormalDist().inv_cdf if normal else _placement(spans.table(key, ("from", "to", "log")))
        # Python promises the same `random()` in every version, but not the same `shuffle`.
        draw = random.Random(f"{table.name} {name} {table.whole('seed', 0, least=0)}").random
        levels = [
            k / (count - 1) if to_the_ends and not normal else (k + draw()) / count for k in range(count)
        ]
        columns[name] = [place(level) for _, level in sorted((draw(), level) for level in levels)]
    return [{name: column[k] for name, column in columns.items()} for k in range(count)]


def _check_count(name: str, count: int) -> None:
    if count > _MOST:
        raise ValueError(f"{name} has {count:,} values, each a full solve. The limit is {_MOST:,}.")
