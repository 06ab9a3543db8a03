"""`tp.plot`: one state on its model's own cells, or the responses of a state space."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from torch import Tensor

from ..arguments import as_tensor, check_finite
from ..errors import check_choice
from ..full.model import FullModel
from ..reduced.deploy.state_space import StateSpace
from ..reduced.model import ReducedModel
from .canvas import THUMBNAIL, new_figure
from .drawing import Colours, Curves, drawing_for, limits_of
from .responses import responses_figure

_IN_A_ROW = 3  # panels


def plot(
    model: FullModel | ReducedModel | StateSpace,
    state: Tensor | ArrayLike | None = None,
    *,
    species: str | Sequence[str] | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    omega: Tensor | ArrayLike | None = None,
    t: Tensor | ArrayLike | None = None,
) -> Figure:
    """A Matplotlib figure of one state, with a panel for each species. In 3D it shows a cut through the middle.

    Of a `StateSpace` it shows the Bode plot and the step response, with a column for each input.

    Args:
        state: `(species, nodes)`, such as `run.states[-1]`.
        species: A name or several. Left out, all.
        ax: Axes to draw on, one for each species. In 1D, one may take them all. For a `StateSpace`, one for each panel.
        omega, t: Frequencies in rad/s for the Bode plot, and times for the step response. With one, the other
            plot is left out.
    """
    if isinstance(model, StateSpace):
        if state is not None or species is not None:
            raise TypeError(
                "A StateSpace takes no state or species. Give omega= or t= by keyword, or neither."
            )
        return responses_figure(model, omega, t, None if ax is None else _plain_axes(ax))
    if not isinstance(model, FullModel | ReducedModel):
        raise TypeError(
            f"model must be a FullModel or a ReducedModel, or a StateSpace, not a {type(model).__name__}."
        )
    if state is None or omega is not None or t is not None:
        raise TypeError(
            "A model takes a state, such as run.states[-1]. omega and t are for rom.linearize(...)."
        )
    fields, names = (
        dict(zip(model.species, _state(model, state), strict=True)),
        _names(model.species, species),
    )
    grid = model.discretisation.space.grid if isinstance(model, FullModel) else model.grid
    drawing = drawing_for(model.nodes.numpy(force=True), grid)
    panels = _new_panels(len(names)) if ax is None else _given_panels(ax, names, drawing)
    if len(panels) < len(names) and isinstance(drawing, Curves):
        for name in names:
            drawing.draw(panels[0], fields[name], label=name)
        panels[0].legend(panels[0].lines[-len(names) :], names)
    else:
        for axes, name in zip(panels, names, strict=True):
            _draw(drawing, axes, name, fields[name])
    return panels[0].figure.figure  # that of a subfigure too


def _draw(drawing: Curves | Colours, axes: Axes, name: str, values: np.ndarray) -> None:
    if isinstance(drawing, Curves):
        drawing.draw(axes, values, label=name)
    else:
        drawing.draw(axes, values, limits_of(drawing.values(values)))
        axes.set(xlabel="x", ylabel="y")
    axes.set_title(", ".join(filter(None, (name, drawing.caption))), parse_math=False)


def _state(model: FullModel | ReducedModel, state: Tensor | ArrayLike) -> np.ndarray:
    if hasattr(state, "states"):
        raise TypeError(f"state is a {type(state).__name__}. Give one of its states, such as .states[-1].")
    values, shape = as_tensor(state, "state", "cpu").detach(), (len(model.species), len(model.nodes))
    if values.shape != shape and not (shape[0] == 1 and values.shape == shape[1:]):
        coefficients = isinstance(model, ReducedModel) and values.shape == (model.dimension,)
        remedy = "rom.reconstruct(c, mu, t) gives it" if coefficients else "Give one time, such as states[-1]"
        raise ValueError(
            f"state has shape {tuple(values.shape)}, but it must be (species, nodes) = {shape}. {remedy}."
        )
    check_finite(values, "state")
    return values.numpy(force=True).reshape(shape)


def _names(known: tuple[str, ...], species: str | Sequence[str] | None) -> list[str]:
    names = (
        list(known) if species is None else list(species) if isinstance(species, list | tuple) else [species]
    )
    for name in names or [species]:
        check_choice("species", name, known)
    return [str(name) for name in names]


def _new_panels(count: int) -> list[Axes]:
    rows = math.ceil(count / _IN_A_ROW)
    columns = math.ceil(count / rows)
    figure = new_figure((THUMBNAIL[0] * columns, THUMBNAIL[1] * rows))
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def _plain_axes(ax: Axes | Sequence[Axes]) -> list[Axes]:
    panels = list(np.ravel(np.array(ax, dtype=object)))
    if not panels or not all(isinstance(axes, Axes) and axes.name == "rectilinear" for axes in panels):
        raise TypeError(f"ax={ax!r:.60} must be plain Matplotlib axes, such as those of plt.subplots().")
    return panels


def _given_panels(ax: Axes | Sequence[Axes], names: list[str], drawing: Curves | Colours) -> list[Axes]:
    panels = _plain_axes(ax)
    if len(panels) != len(names) and not (len(panels) == 1 and isinstance(drawing, Curves)):
        raise ValueError(
            f"ax has {len(panels)} axes for the species {tuple(names)}. Give one for each, or choose with "
            f"species={names[0]!r}."
        )
    return panels
