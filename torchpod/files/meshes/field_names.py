"""Choosing among the fields on a mesh."""

import re
from collections.abc import Collection

import numpy as np

from torchpod.errors import choices
from torchpod.files.reading import Refusal

_BOOKKEEPING = re.compile(r"vtk[A-Z]|gmsh:|skfem:")


def choose_field(names: Collection[str], floats: list[str], variable: str | None) -> tuple[str, int | None]:
    """A field, and its component if `variable` is such as "U:1". Whole numbers are tags rather than solutions."""
    if variable is not None:
        name, _, component = variable.rpartition(":")
        if variable not in names and name in names and component.isdecimal():
            return name, int(component)
        if variable not in names:
            raise Refusal(f"it has no field {variable!r}. {choices(variable, names)}")
        return variable, None
    candidates = [name for name in floats or names if not _BOOKKEEPING.match(name)]
    if not candidates:
        raise Refusal("it has no fields. Export the solution with the mesh.")
    if len(candidates) > 1:
        raise Refusal(f"it has the fields {', '.join(map(repr, candidates))}. Choose one with variable=.")
    return candidates[0], None


def component_of(values: np.ndarray, name: str, component: int | None) -> np.ndarray:
    """Of values (points, ...)."""
    if component is None:
        return values
    columns = values.reshape(len(values), -1)
    if component >= columns.shape[1]:
        raise Refusal(
            f"{name!r} has {columns.shape[1]} components, so none is number {component}. Count from 0."
        )
    return columns[:, component]


def on_cells(name: str) -> Refusal:
    return Refusal(
        f"{name!r} has a value for each cell, and the model needs one for each node. "
        "Export point data, as ParaView's Cell Data to Point Data makes it."
    )


def described(name: str, shape: tuple[int, ...], place: str) -> str:
    components = int(np.prod(shape[1:]))
    return f"{name!r} on {shape[0]:,} {place}" + (f", {components} components" if components > 1 else "")
