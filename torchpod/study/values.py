"""The parameter values of a study: a list, a grid and a seeded sample. A value may be a signal."""

import itertools
import math
import random
from collections.abc import Callable, Mapping

from ..files.signals import Value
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
    return {name: value_in(table.get(name), table.label(name), name, table.folder) for name in table.content}


def check_defaults(table: Table) -> None:
    """A saved model keeps its defaults, and they are numbers."""
    for name in table.content:
        if is_signal(table.get(name)):
            raise table.refuse(
                name,
                f"must be a number. To drive the runs by a signal, give it as mu.{name} under [training] "
                "and [validation].",
            )


def _grid(table: Table) -> list[Mu]:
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
    for name in spans.content:
        if not isinstance(spans.get(name), dict) or is_signal(spans.get(name)):
            raise spans.refuse(name, "must be a range, as in { from = 1.0, to = 2.0 }.")
        place = _placement(spans.table(name, ("from", "to", "log")))
        # Python promises the same `random()` in every version, but not the same `shuffle`.
        draw = random.Random(f"{table.name} {name} {table.whole('seed', 0, least=0)}").random
        levels = [k / (count - 1) if to_the_ends else (k + draw()) / count for k in range(count)]
        columns[name] = [place(level) for _, level in sorted((draw(), level) for level in levels)]
    return [{name: column[k] for name, column in columns.items()} for k in range(count)]


def _check_count(name: str, count: int) -> None:
    if count > _MOST:
        raise ValueError(f"{name} has {count:,} values, each a full solve. The limit is {_MOST:,}.")
