"""The paper's figures."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from torch import Tensor

STYLES = {"projection": ("tab:blue", "-"), "model": ("m", "--"), "difference": ("tab:red", ":")}
LABELS = {"projection": "projection", "model": "model", "difference": "model minus projection"}


def fields(nodes: Tensor, states: dict[str, Tensor], points: Tensor | None = None) -> Figure:
    """u above v, one column for each state."""
    figure = Figure(figsize=(3.1 * len(states), 5.4), layout="constrained")
    axes, mesh = (
        figure.subplots(2, len(states), sharex=True, sharey=True),
        Triangulation(*nodes.cpu().numpy().T),
    )
    for column, (title, state) in enumerate(states.items()):
        for ax, name, values in zip(axes[:, column], "uv", state.cpu().numpy(), strict=True):
            figure.colorbar(ax.tricontourf(mesh, values, 24), ax=ax, shrink=0.85, format="%.2f")
            ax.set(title=f"{name}, {title}", aspect="equal")
            if points is not None:
                ax.plot(*points.cpu().numpy().T, "o", color="red", markersize=3, clip_on=False)
    return figure


def singular_values(panels: dict[str, dict[int, Tensor]]) -> Figure:
    """One curve for each number M of time steps."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    for ax, (title, curves) in zip(figure.subplots(1, len(panels), sharey=True), panels.items(), strict=True):
        for steps, values in curves.items():
            ax.semilogy(np.arange(1, len(values) + 1), values.numpy(), label=f"M = {steps}")
        ax.axhline(1e-3, color="black", linestyle="--", linewidth=1)
        ax.set(title=title, xlabel="k", ylabel="singular value")
        ax.legend()
    return figure


def errors(t: Tensor, rows: dict[str, dict[str, Tensor]]) -> Figure:
    """One row for each model: H1 on the left, L2 on the right."""
    figure = Figure(figsize=(10, 3.2 * len(rows)), layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(len(rows), 2, squeeze=False), rows.items(), strict=True):
        for ax, norm in zip(axes, ("H1", "L2"), strict=True):
            for kind, (colour, line) in STYLES.items():
                if f"{kind} {norm}" in curves:
                    # The difference starts at zero, which a logarithmic axis cannot show.
                    values = curves[f"{kind} {norm}"].numpy()
                    ax.semilogy(t.cpu().numpy()[1:], values[1:], line, color=colour, label=LABELS[kind])
            ax.set(title=title, xlabel="t", ylabel=f"relative {norm} error")
        axes[0].legend()
    return figure
