"""A GIF of the fields over time, one panel a species: curves in 1D, colours in 2D, a plane cut in 3D."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import GifImagePlugin, Image

from ...files.atomic import replacing
from ...problems.grid import Grid
from ..sections import Section, section
from .series import States

_MILLISECONDS = 50

Panel = tuple[Artist, Callable[[np.ndarray], object]]  # the artist that moves, and what gives it nodal values


def write_gif(
    path: Path, grid: Grid, species: Sequence[str], states: Callable[[], States], caption: str
) -> None:
    """`states` is called twice: the scales, which hold for all frames, take a pass of their own."""
    palette = _palette()
    with replacing(path) as temporary, open(temporary, "wb") as file:
        # Image.save would gather all the frames first.
        for number, frame in enumerate(_frames(grid, species, states, caption)):
            image = frame.quantize(palette=palette, dither=Image.Dither.NONE)
            if number == 0:
                file.writelines(GifImagePlugin.getheader(image.copy(), info={"loop": 0})[0])
            file.writelines(GifImagePlugin.getdata(image, duration=_MILLISECONDS, include_color_table=True))
        file.write(b";")


def _palette() -> Image.Image:
    """The colour map, then greys for text and the curves' blue, both fading to white."""
    fading = np.concatenate([np.linspace((0, 0, 0), 255, 24), np.linspace((31, 119, 180), 255, 16)])
    colours = np.concatenate([255 * colormaps["viridis"](np.linspace(0, 1, 216))[:, :3], fading])
    image = Image.new("P", (1, 1))
    image.putpalette(colours.round().astype(np.uint8).tobytes())
    return image


def _frames(
    grid: Grid, species: Sequence[str], states: Callable[[], States], caption: str
) -> Iterator[Image.Image]:
    cut = section(grid) if grid.points.shape[1] > 1 else None
    limits = _limits(s if cut is None else np.stack([*map(cut.values, s)]) for _, s in states())
    panel = functools.partial(_curve, grid) if cut is None else functools.partial(_colours, cut)
    figure, panels = _figure(species, limits, panel)
    notes = [caption, "" if cut is None or cut.height is None else f"cut at z = {cut.height:.4g}"]
    canvas, title = FigureCanvasAgg(figure), figure.suptitle("t = 0", parse_math=False, animated=True)
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)
    for t, state in states():
        canvas.restore_region(background)
        title.set_text(", ".join(filter(None, [*notes, f"t = {t:#.5g}"])))
        figure.draw_artist(title)
        for (artist, show), values in zip(panels, state, strict=True):
            show(values)
            figure.draw_artist(artist)
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _limits(states: Iterable[np.ndarray]) -> np.ndarray:
    """`(species, 2)`. A field that is constant but for rounding gets a range in which it looks constant."""
    extremes = np.array([(state.min(axis=1), state.max(axis=1)) for state in states], dtype=float)
    low, high = extremes.min(axis=(0, 1)), extremes.max(axis=(0, 1))
    size = np.maximum(abs(low), abs(high))
    margin = np.where(high - low > 1e-6 * size, 0.0, np.where(size > 0, 0.01 * size, 1.0))
    return np.column_stack([low - margin, high + margin])


def _figure(
    species: Sequence[str], limits: np.ndarray, panel: Callable[..., Panel]
) -> tuple[Figure, list[Panel]]:
    columns = len(species) if len(species) <= 3 else math.ceil(math.sqrt(len(species)))
    rows = math.ceil(len(species) / columns)
    figure, panels = (
        Figure(figsize=(max(5.5, 4.4 * columns), 3.5 * rows + 0.4), dpi=90, layout="constrained"),
        [],
    )
    for k, name in enumerate(species):
        axes = figure.add_subplot(rows, columns, k + 1, xlabel="x")
        axes.set_title(name, parse_math=False)
        panels.append(panel(axes, *limits[k]))
    return figure, panels


def _curve(grid: Grid, axes: Axes, low: float, high: float) -> Panel:
    """Each cell is a stroke of its own, so the order of the points does not matter."""
    cells = grid.linear_cells()

    def strokes(values: np.ndarray) -> np.ndarray:
        return np.column_stack([values[cells], np.full(len(cells), np.nan)]).ravel()

    x = strokes(grid.points[:, 0])
    (line,) = axes.plot(x, np.full_like(x, low), color="tab:blue", solid_capstyle="round", animated=True)
    axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
    return line, lambda nodal: line.set_ydata(strokes(nodal[grid.node]))


def _colours(cut: Section, axes: Axes, low: float, high: float) -> Panel:
    x, y = cut.points.T
    colours = axes.tripcolor(
        x, y, np.zeros(len(x)), triangles=cut.triangles, shading="gouraud", cmap="viridis", animated=True
    )
    colours.set_clim(low, high)
    axes.set(ylabel="y", aspect="equal" if 0.1 < np.ptp(x) / np.ptp(y) < 10 else "auto")
    axes.margins(0)
    axes.figure.colorbar(colours, ax=axes)
    return colours, lambda nodal: colours.set_array(cut.values(nodal))
