"""Nodal values on a pair of axes: a curve in 1D, colours in 2D, and a plane cut in 3D."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from ..problems.grid import Grid
from .sections import Section, section

_CONSTANT = 1e-12  # a field that varies by less than this share of its size is drawn as constant
_MOST_STRETCH = 10  # a domain that is longer than this many widths is not drawn to scale
_MARKERS = 40_000  # square points that the markers of a model without cells may cover


class Curves:
    """Along x in 1D, and along the node numbers for a model that has no coordinates."""

    caption = ""

    def __init__(self, nodes: np.ndarray, grid: Grid | None) -> None:
        self.label = "x" if nodes.shape[1] else "node"
        if grid is None:
            x = nodes[:, 0] if nodes.shape[1] else np.arange(len(nodes), dtype=float)
            self.node, self.x = np.argsort(x), np.sort(x)
            self.gaps = np.empty(0, dtype=int)
            return
        x, cells = grid.points[:, 0], grid.linear_cells()
        order = np.argsort(x)
        self.node, self.x = grid.node[order], x[order]
        # Between pieces of a mesh.
        self.gaps = 1 + np.flatnonzero(~np.isin(self.x[:-1], x[cells].min(axis=1)))

    def draw(self, axes: Axes, values: np.ndarray, style: str = "-", label: str | None = None) -> None:
        x, y = (np.insert(array, self.gaps, np.nan) for array in (self.x, values[self.node]))
        axes.plot(x, y, style, label=label)
        axes.set_xlabel(self.label)
        axes.xaxis.set_major_locator(MaxNLocator(5))
        axes.yaxis.set_major_formatter(_whole_numbers())
        if np.ptp(values) < _CONSTANT * abs(values).max() and len(axes.lines) == 1:
            axes.set_ylim(*limits_of(values))

    def at(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.interp(x, self.x, values[self.node])


class Colours:
    """On the model's own cells. A model from matrices has none, so its nodes are drawn as dots."""

    def __init__(self, nodes: np.ndarray, grid: Grid | None) -> None:
        self.section = _dots(nodes) if grid is None else section(grid)
        height = self.section.height
        self.caption = "" if height is None else f"cut at z = {height:.3g}"

    def values(self, nodal: np.ndarray) -> np.ndarray:
        return self.section.values(nodal)

    def draw(
        self, axes: Axes, nodal: np.ndarray, limits: tuple[float, float], colours: str = "viridis"
    ) -> None:
        (x, y), triangles, values = self.section.points.T, self.section.triangles, self.values(nodal)
        image: Collection
        if len(triangles):
            image = axes.tripcolor(x, y, values, triangles=triangles, shading="gouraud", cmap=colours)
            axes.margins(0)
        else:
            image = axes.scatter(x, y, min(60, _MARKERS / len(x)), values, linewidths=0, cmap=colours)
        image.set_clim(*limits)
        width, height = np.ptp(x), np.ptp(y)
        axes.set_aspect("equal" if max(width, height) < _MOST_STRETCH * min(width, height) else "auto")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(4))
            axis.set_major_formatter(_whole_numbers())
        # An inset follows the height of axes that are drawn to scale.
        bar = axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)), format=_whole_numbers())
        bar.ax.yaxis.set_offset_position("left")  # so that its exponent clears that of a narrow panel


def drawing_for(nodes: np.ndarray, grid: Grid | None) -> Curves | Colours:
    return Curves(nodes, grid) if nodes.shape[1] < 2 else Colours(nodes, grid)


def limits_of(values: np.ndarray) -> tuple[float, float]:
    """A field that is constant but for rounding gets a range in which it looks constant."""
    low, high, size = float(values.min()), float(values.max()), float(abs(values).max())
    margin = 0.0 if high - low > _CONSTANT * size else 0.01 * size or 1.0
    return low - margin, high + margin


def _whole_numbers() -> ScalarFormatter:
    """With no offset, which would show 293.2 K as 0.2."""
    formatter = ScalarFormatter(useOffset=False)
    formatter.set_powerlimits((-2, 5))
    return formatter


def _dots(nodes: np.ndarray) -> Section:
    """In 3D, about one layer of nodes: those nearest to the level plane through the middle."""
    shown, height = np.arange(len(nodes)), None
    if nodes.shape[1] == 3 and np.ptp(z := nodes[:, 2]) > 0:
        height = float(z[abs(z - (z.min() + z.max()) / 2).argmin()])
        distances = abs(z - height)
        shown = shown[distances <= np.sort(distances)[math.floor(len(z) ** (2 / 3)) - 1]]
    return Section(
        nodes[shown, :2], np.empty((0, 3), dtype=int), shown[:, None], np.ones((len(shown), 1)), height
    )
