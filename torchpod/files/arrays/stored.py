"""An array in a file, the choice among several, and the check of its values."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from torchpod.errors import choices
from torchpod.files.reading import Refusal

PICKLED = "Python objects (a ragged list, say), which are never unpickled. Save a plain numeric array."
# What a Fourier transform there and back leaves, in single precision too.
_IMAGINARY_NOISE = 1e-5

Array: TypeAlias = np.ndarray | sp.sparray | sp.spmatrix


@dataclass(frozen=True)
class Stored:
    """An array that is read only when `load` is called. One that holds no numbers has a `fault`.

    `take(indices, axis)` reads a part, where the format can. `axes` are the arrays that label its axes, if any.
    """

    shape: tuple[int, ...]
    load: Callable[[], Array]
    fault: str = ""
    kind: str = ""
    take: Callable[[np.ndarray, int], np.ndarray] | None = None
    axes: tuple[str, ...] = ()

    @property
    def is_vector(self) -> bool:
        return sum(length != 1 for length in self.shape) <= 1 or 0 in self.shape


Arrays = dict[str, Stored]


def choose(arrays: Arrays, variable: str | None) -> str:
    """The name of `variable`, or else of the one array that is no vector."""
    if variable is None:
        numeric = [name for name, array in arrays.items() if not array.fault]
        names = [name for name in numeric if not arrays[name].is_vector]
        # What was asked for may well be the array that cannot be read.
        names = names or [n for n in arrays if arrays[n].fault == PICKLED] or numeric or list(arrays)
    else:
        wanted = variable.strip("/")
        names = [wanted] if wanted in arrays else [name for name in arrays if last_part(name) == wanted]
        if not names:
            raise Refusal(f"it has no variable {variable!r}. {choices(variable, list(arrays)[:50])}")
    if not names:
        raise Refusal("it holds no arrays. Save it again.")
    if len(names) > 1:
        listed = ", ".join(f"{name!r} {arrays[name].shape}" for name in names[:20])
        more = f" and {len(names) - 20} more" if len(names) > 20 else ""
        raise Refusal(f"it holds several arrays: {listed}{more}. Choose one with variable=.")
    if arrays[names[0]].fault:
        raise Refusal(f"{names[0]!r} holds {arrays[names[0]].fault}")
    return names[0]


def last_part(name: str) -> str:
    """A name without the groups or structs around it."""
    return name.replace(".", "/").rpartition("/")[2]


def nearest(names: list[str], other: str) -> list[str]:
    """Those of `names` that are in the same group or struct as `other`, or else all."""
    group = other.removesuffix(last_part(other))
    return [name for name in names if name.removesuffix(last_part(name)) == group] or names


def real_values(array: Array, name: str, *, finite: bool = True) -> np.ndarray:
    """Dense float64 values. An imaginary part that is only rounding noise is dropped, with a warning."""
    values: np.ndarray = np.asarray(array) if isinstance(array, np.ndarray | np.generic) else array.toarray()
    if values.dtype.kind == "c":
        real, imaginary = (np.nanmax(abs(part), initial=0) for part in (values.real, values.imag))
        if imaginary > _IMAGINARY_NOISE * real:
            raise Refusal(f"{name} is complex. Save its real and imaginary parts as real arrays.")
        warnings.warn(
            f"{name} is complex, with an imaginary part below {_IMAGINARY_NOISE:g} of the real one. "
            "Only the real part is read.",
            stacklevel=2,
        )
        values = values.real
    values = values.astype(np.float64, copy=False)
    if finite and not np.isfinite(values).all():
        bad = np.argwhere(~np.isfinite(values))
        raise Refusal(
            f"{name} has NaN or infinite values ({len(bad)} of them, the first at index "
            f"{tuple(bad[0].tolist())}). Remove or replace them."
        )
    return values


def fault_of(dtype: np.dtype) -> str:
    return "" if dtype.kind in "fiubc" else f"values of type {dtype}, not numbers. Save a numeric array."


def checked(matrix: Array) -> Array:
    """SciPy's compiled code trusts the indices."""
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix
