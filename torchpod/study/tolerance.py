"""A study whose `[training]` gives a tolerance and ranges, and leaves the runs to the greedy search."""

import dataclasses

from ..full.model import FullModel
from ..problems.outputs import Outputs
from ..reduction.options import Options
from ..reduction.search import Search
from ..signals import Signal
from .cases import Solve
from .keys import Table, is_number
from .values import named_values, range_in

KEYS = ("tol", "ranges", "max_runs", "max_seconds", "signals")
_MAX_RUNS = 50  # as for `greedy`
_CHOSEN = ("modes", "tol", "points", "product", "snapshots", "parameter_scale")


@dataclasses.dataclass(frozen=True, eq=False)
class Greedy:
    search: Search
    pattern: Solve  # of its solves, but for the parameter values

    @property
    def extremes(self) -> list[Solve]:
        """The solves at all the lower ends and at all the upper ones, which show most mistakes in the ranges."""
        ends = ({name: span.at(share) for name, span in self.search.ranges.items()} for share in (0, 1))
        return [dataclasses.replace(self.pattern, mu={**mu}) for mu in ends]


def greedy_in(
    training: Table, reduction: Table, fom: FullModel, pattern: Solve, options: Options, outputs: Outputs
) -> Greedy:
    training.exclude(["list", "grid", "count", "runs"], "beside training.tol, whose search picks the runs")
    reduction.exclude(_CHOSEN, "beside training.tol, whose search picks the basis")
    if not options.estimate:
        raise reduction.refuse("estimate", "cannot stand beside training.tol, which needs the estimate.")
    if not 0 < training.number("tol") < 1:
        raise training.refuse(
            "tol", "is relative to each species' spread. Give one between 0 and 1, as in 1e-3."
        )
    t = None if pattern.is_orbit else pattern.even_times
    ranges = _ranges(training, fom)
    limits = (
        training.number("tol"),
        training.whole("max_runs", _MAX_RUNS, least=0),
        training.whole("seed", 0, least=0),
    )
    if not isinstance(signals := training.get("signals", []), list):
        raise training.refuse("signals", 'must list parameters, as in ["P"].')
    search = Search.of(
        fom,
        "steady" if pattern.steady else t,
        ranges,
        *limits,
        signals,
        outputs,
        training.number("max_seconds", None),
    )
    return Greedy(dataclasses.replace(search, nonlinearity=options.nonlinearity), pattern)


def _ranges(training: Table, fom: FullModel) -> dict[str, tuple[float | str, ...]]:
    """Those of a `sample` serve too, so that `tol` can take the place of its `count`."""
    if "ranges" in training:
        training.exclude(["sample"], "beside training.ranges")
    spans = training.table("sample" if "sample" in training else "ranges", fom.defaults)
    if not spans.content:
        name = next(iter(fom.defaults), "k")
        raise training.refuse(
            "tol", f"needs ranges, as in ranges.{name} = {{ from = 1, to = 100, log = true }}."
        )
    fixed, ranges = training.table("mu", fom.defaults), {name: _range(spans, name) for name in spans.content}
    fixed.exclude(ranges, f"beside {spans.name}")
    for name, value in named_values(fixed).items():
        if isinstance(value, Signal):
            raise fixed.refuse(
                name,
                "is a signal, but the search takes numbers. Give it a range, and name it in training.signals.",
            )
        ranges[name] = (value, value)
    return ranges


def _range(spans: Table, name: str) -> tuple[float | str, ...]:
    """As a table, or as a list like the tuple that `greedy` takes."""
    given = spans.get(name)
    if name in spans.fields and (given == "normal" or (isinstance(given, list) and list in map(type, given))):
        return given
    if (
        isinstance(given, list)
        and len(given) > 1
        and all(map(is_number, given[:2]))
        and given[2:] in ([], ["log"])
    ):
        given = {"from": given[0], "to": given[1], "log": len(given) == 3}
    if not isinstance(given, dict):
        raise spans.refuse(name, "must be a range, as in { from = 1.0, to = 2.0 }.")
    low, high, log = range_in(Table(given, spans.label(name), ("from", "to", "log"), spans.folder))
    return (low, high, "log") if log else (low, high)
