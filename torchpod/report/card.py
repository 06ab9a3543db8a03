"""The verdict as a card that reads at the size of a thumbnail."""

import math
import textwrap

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from ..reduction.checks.diagnosis import POOR
from .canvas import THUMBNAIL, new_figure
from .findings import Findings
from .layout import brief, counted
from .verdicts import ONLY_SEEN, Grade, evidence, grade_of, judge

COLOURS: dict[Grade, str] = {"good": "#1a7f4b", "fair": "#b26a00", "poor": "#c62828", "fails": "#6d1212"}
_SCALE = (1e-7, 1.0)  # of the bars. It is the same on all cards, so that they compare
_MOST_SPECIES = 4  # the worst
_LINE, _NAME = 40, 8  # characters that fit in a line, and in front of a bar


def verdict_card(findings: Findings) -> Figure:
    verdict, figure = judge(findings), new_figure(THUMBNAIL)
    figure.set_layout_engine("none")
    banner = Rectangle((0, 0.7), 1, 0.3, color=COLOURS[verdict.grade], transform=figure.transFigure)
    figure.add_artist(banner)
    large = {"color": "white", "size": 36, "weight": "bold", "va": "center_baseline"}
    figure.text(0.04, 0.86, verdict.grade.upper(), fontdict=large)
    if math.isfinite(verdict.error):
        figure.text(0.96, 0.86, brief(verdict.error), fontdict=large | {"size": 30}, ha="right")
    facts = f"{counted(findings.rom.dimension, 'mode')}, {evidence(findings)}"
    gist = verdict.gist or "Only a fit: no unseen value was tried" * (ONLY_SEEN in facts)
    remark = "\n".join(textwrap.wrap(gist, _LINE, max_lines=2))
    figure.text(0.04, 0.63, facts, size=13 if len(facts) < _LINE else 9, va="center")
    figure.text(0.04, 0.03, remark, size=12, color=COLOURS[verdict.grade], va="bottom", parse_math=False)
    bottom = 0.28 if remark else 0.14
    _bars(figure.add_axes((0.21, bottom, 0.6, 0.56 - bottom)), verdict.errors)
    return figure


def _bars(axes: Axes, errors: dict[str, float]) -> None:
    """Each species' greatest error over its spread."""
    worst = sorted(errors.items(), key=lambda item: -item[1])[:_MOST_SPECIES]
    low, high = _SCALE
    text = {"size": 13 if len(worst) < _MOST_SPECIES else 11, "va": "center"}
    for row, (name, error) in enumerate(worst):
        colour = COLOURS[grade_of(error)]
        axes.barh(row, min(max(error, 1.5 * low), high) - low, 0.65, left=low, color=colour)
        label = name if len(name) <= _NAME else f"{name[: _NAME - 1]}…"
        beside = axes.get_yaxis_transform()
        axes.text(-0.03, row, label, text, ha="right", transform=beside, parse_math=False)
        axes.text(1.03, row, brief(error), text, transform=beside)
    axes.set(xscale="log", xlim=_SCALE, ylim=(max(len(worst), 2) - 0.5, -0.5), yticks=[])
    axes.set_xticks([1e-6, 1e-4, POOR, 1], ["1e-6", "1e-4", "1%", "100%"], size=10)
    axes.minorticks_off()
    axes.axvline(POOR, color="gray", ls=":", lw=1)
    axes.spines[["top", "right"]].set_visible(False)
