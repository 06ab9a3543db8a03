"""Figures that need no pyplot, and so neither open a window nor change Matplotlib's state."""

import io
from typing import TypedDict

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

THUMBNAIL = (4.2, 3.0)  # inches. TensorBoard shows a figure of this size with its text as large as its own
_DPI = 130  # stays sharp on a dense screen, and when it is enlarged


class LineStyle(TypedDict, total=False):
    color: str
    lw: float
    ls: str
    marker: str
    ms: float
    mfc: str
    mec: str
    mew: float


class NotebookFigure(Figure):
    """A notebook shows a plain `Figure` only once pyplot has made one."""

    def _repr_png_(self) -> bytes:
        return png(self)


def new_figure(size: tuple[float, float]) -> Figure:
    return NotebookFigure(figsize=size, dpi=_DPI, layout="constrained")


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def pixels(figure: Figure) -> np.ndarray:
    """`(height, width, 3)`."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3]
