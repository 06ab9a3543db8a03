"""The parameter values of a study: a list, a grid and a seeded sample."""

import itertools
import math
import random
from collections.abc import Callable, Mapping

from .keys import Table

KEYS = ("list", "grid", "sample", "count", "seed")
_MOST = 100_000

Mu = dict[str, float]


def parameter_values(table: Table, defaults: Mapping[str, float], to_the_ends: bool) -> list[Mu]:
    """Each names every parameter, and none comes twice."""
    listed = [named_values(item) for item in table.tables("list", defaults)]
    points = [*listed, *_grid(table.table("grid", defaults)), *_sample(table, defaults, to_the_ends)]
    complete = [{**defaults, **point} for point in points]
    return list({tuple(mu.values()): mu for mu in complete}.values())


def named_values(table: Table) -> Mu:
    return {name: table.number(name) for name in table.content}


def _grid(table: Table) -> list[Mu]:
    axes = [_axis(table, name) for name in table.content]
    _check_count(table.name, math.prod(map(len, axes)))
    return [dict(zip(table.content, point, strict=True)) for point in itertools.product(*axes) if point]


def _axis(table: Table, name: str) -> list[float]:
    if not isinstance(table.get(name), dict):
        return table.numbers(name)
    span = table.table(name, ("from", "to", "count", "log"))
    count, place = span.whole("count", least=2), _placement(span)
    _check_count(span.name, count)
    return [place(k / (count - 1)) for k in range(count)]


def _placement(span: Table) -> Callable[[float], float]:
    """From [0, 1] to the range. Values are rounded, so that 2.7 in a range is the 2.7 of a list."""
    low, high, log = span.number("from"), span.number("to"), span.flag("log")
    if low >= high:
        raise span.refuse("to", f"must be greater than from = {low:g}.")
    if log and low <= 0:
        raise span.refuse("from", "must be positive with log = true.")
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
        if not isinstance(spans.get(name), dict):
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
