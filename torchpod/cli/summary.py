"""What `torchpod solve` prints."""

from collections.abc import Iterator

from ..files.signals import described
from ..report.export.readings import Sensors
from ..report.export.sweep import Sweep
from ..report.layout import columns, counted, printable

_ROWS = 40  # of readings


def summary(sweep: Sweep, sensors: Sensors) -> Iterator[str]:
    swept, count, t = sweep.swept, len(sweep.mu), sweep.t[:, 0].tolist()
    span = "over one period" if sweep.periodic else f"from the initial state at t = {t[0]:g} to {t[-1]:g}"
    modes, steady = counted(sweep.rom.dimension, "mode"), sweep.stable is not None
    if steady:
        yield f"{counted(count, 'steady state')} with {modes}"
    else:
        yield f"{counted(count, 'solve')} with {modes}, {len(t)} times {span}"
    if fixed := [f"{name} = {described(value)}" for name, value in sweep.mu[0].items() if name not in swept]:
        yield printable(", ".join(fixed))
    names, values = sensors.table(sweep)
    shown = min(count, max(1, _ROWS // len(names)))
    rows: list[list[object]] = [
        [
            *swept,
            *["period"] * sweep.periodic,
            "",
            *(["value"] if steady else ["first", "last", "least", "greatest"]),
        ]
    ]
    for member in (k * (count - 1) // max(1, shown - 1) for k in range(shown)):
        lead = [*(sweep.mu[member][name] for name in swept), *[float(sweep.t[-1, member])] * sweep.periodic]
        for name, series in zip(names, values[:, member].T.tolist(), strict=True):
            rows.append(
                [*lead, name, *(series if steady else [series[0], series[-1], min(series), max(series)])]
            )
    yield from ("", columns([[f"{x:.7g}" if isinstance(x, float) else x for x in row] for row in rows], 0))
    if shown < count:
        yield f"These are {shown} of the {count} solves. --out FILE.csv has them all."
