"""The figure of both models' fields, with the DEIM points."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..reduced.model import ReducedModel
from .canvas import LineStyle, new_figure
from .drawing import Colours, Curves, drawing_for, limits_of
from .findings import Picture

_MOST_SPECIES = 6
_POINT: LineStyle = {"marker": "o", "ls": "", "ms": 3, "mfc": "white", "mec": "black", "mew": 0.5}


def fields_figure(rom: ReducedModel, picture: Picture, values: str) -> Figure:
    """A row for each species. `values` names the parameter values."""
    species, nodes = rom.species[:_MOST_SPECIES], rom.nodes.numpy(force=True)
    points = np.vstack([nodes[:0], *(x.numpy(force=True) for x in rom.interpolation_points)])
    drawing = drawing_for(nodes, rom.grid)
    columns, width = (2, 7.2) if isinstance(drawing, Curves) else (3, 9.6)
    figure = new_figure((width, 0.4 + 2.5 * len(species)))
    rows = figure.subplots(len(species), columns, squeeze=False)
    for panels, name, full, reduced in zip(rows, species, picture.full, picture.reduced, strict=False):
        if isinstance(drawing, Curves):
            _curves(drawing, panels, full, reduced, points)
            titles = [name]
        else:
            _colours(drawing, panels, full, reduced, points)
            titles = [f"{name}, full", f"{name}, reduced" + ", DEIM points" * bool(len(points))]
        for axes, title in zip(panels, [*titles, "reduced minus full"], strict=True):
            axes.set_title(title, parse_math=False, fontsize=10)
    figure.suptitle(
        ", ".join(filter(None, [values, f"t={picture.t:.4g}", drawing.caption])), parse_math=False
    )
    return figure


def _colours(
    drawing: Colours, panels: Sequence[Axes], full: np.ndarray, reduced: np.ndarray, points: np.ndarray
) -> None:
    limits, gap = limits_of(drawing.values(full)), float(abs(drawing.values(reduced - full)).max()) or 1.0
    drawing.draw(panels[0], full, limits)
    drawing.draw(panels[1], reduced, limits)
    drawing.draw(panels[2], reduced - full, (-gap, gap), "RdBu_r")
    panels[1].plot(*points[:, :2].T, scalex=False, scaley=False, **_POINT)


def _curves(
    drawing: Curves, panels: Sequence[Axes], full: np.ndarray, reduced: np.ndarray, points: np.ndarray
) -> None:
    drawing.draw(panels[0], full, label="full")
    drawing.draw(panels[0], reduced, "--", "reduced")
    if points.size:
        panels[0].plot(points[:, 0], drawing.at(points[:, 0], reduced), label="DEIM points", **_POINT)
    if np.ptp(reduced - full) > 0:  # a constant full state has fixed the limits
        panels[0].autoscale(axis="y")
    panels[0].legend()
    drawing.draw(panels[1], reduced - full, "C3")
