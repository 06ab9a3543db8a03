"""The figure of both models' fields, with the DEIM points."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..reduced.model import ReducedModel
from .findings import Picture
from .sections import Section, section

_MOST_SPECIES = 6


def fields_figure(rom: ReducedModel, picture: Picture, values: str) -> Figure:
    """A row for each species. `values` names the parameter values."""
    species, grid = rom.species[:_MOST_SPECIES], rom._grid
    nodes = rom.nodes.numpy(force=True)
    points = np.vstack([nodes[:0], *(x.numpy(force=True) for x in rom.interpolation_points)])
    flat = section(grid) if grid is not None and nodes.shape[1] > 1 else None
    figure = Figure(figsize=(10, 0.4 + 2.7 * len(species)), layout="constrained")
    rows = figure.subplots(len(species), 2 if flat is None else 3, squeeze=False)
    for axes, name, full, reduced in zip(rows, species, picture.full, picture.reduced, strict=False):
        if flat is None:
            _curves(axes, name, nodes, full, reduced, points)
        else:
            _maps(figure, axes, name, flat, flat.values(full), flat.values(reduced), points)
    cut = [] if flat is None or flat.height is None else [f"cut at z={flat.height:.3g}"]
    figure.suptitle(", ".join(filter(None, [values, f"t={picture.t:.4g}", *cut])), parse_math=False)
    return figure


def _maps(
    figure: Figure,
    axes: Any,
    name: str,
    flat: Section,
    full: np.ndarray,
    reduced: np.ndarray,
    points: np.ndarray,
) -> None:
    gap = max(float(abs(reduced - full).max()), 1e-300)
    shared = {"vmin": full.min(), "vmax": full.max(), "cmap": "viridis"}
    panels = [
        (f"{name}, full", full, shared),
        (f"{name}, reduced" + ", DEIM points" * bool(len(points)), reduced, shared),
        ("reduced minus full", reduced - full, {"vmin": -gap, "vmax": gap, "cmap": "RdBu_r"}),
    ]
    width, height = np.ptp(flat.points, axis=0)
    for axis, (title, values, colours) in zip(axes, panels, strict=True):
        image = axis.tripcolor(*flat.points.T, values, triangles=flat.triangles, shading="gouraud", **colours)
        axis.set_title(title, parse_math=False, fontsize=10)
        axis.set_aspect("equal" if 0.25 < width / height < 4 else "auto")
        axis.margins(0)
        figure.colorbar(image, ax=axis, shrink=0.85).formatter.set_powerlimits((-2, 3))  # type: ignore[attr-defined]
    axes[1].plot(*points[:, :2].T, "o", ms=3, mfc="white", mec="black", mew=0.5, scalex=False, scaley=False)


def _curves(
    axes: Any, name: str, nodes: np.ndarray, full: np.ndarray, reduced: np.ndarray, points: np.ndarray
) -> None:
    """Along x in 1D, and along the node numbers for a model without cells."""
    on_line = nodes.shape[1] == 1
    x = nodes[:, 0] if on_line else np.arange(len(nodes))
    order = np.argsort(x)
    axes[0].plot(x[order], full[order], label="full")
    axes[0].plot(x[order], reduced[order], "--", label="reduced")
    if on_line and len(points):
        heights = np.interp(points[:, 0], x[order], reduced[order])
        axes[0].plot(points[:, 0], heights, "o", ms=3, mfc="white", mec="black", mew=0.5, label="DEIM points")
    axes[0].legend()
    axes[1].plot(x[order], (reduced - full)[order], color="C3")
    for axis, title in zip(axes, (name, "reduced minus full"), strict=True):
        axis.set_title(title, parse_math=False, fontsize=10)
        axis.set_xlabel("x" if on_line else "node")
