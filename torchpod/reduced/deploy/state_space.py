"""A linear system in the form that control engineering uses."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ...arguments import TensorLike, as_array, as_count, as_tensor, check_finite
from ...files.atomic import replacing
from ...kernels.caching import enabled
from ...precision import full_precision
from ...solvers import exact
from .balancing import balanced_truncation

if TYPE_CHECKING:
    import scipy.signal

_MOST_NUMBERS = 2**22  # in the matrices that are factorised or exponentiated at once
_RTOL = 1e-8  # of a step response, as of a solve


class StateSpace:
    """dx/dt = A x + B u and y = C x + D u, for the deviations x, u and y from the point `x0`, `u0` and `y0`.

    `rom.linearize` makes one. `inputs` and `outputs` are the names, and `bound` is that of `truncate`, or zero.
    """

    def __init__(
        self,
        A: TensorLike,
        B: TensorLike,
        C: TensorLike,
        D: TensorLike,
        x0: TensorLike | None = None,
        u0: TensorLike | None = None,
        y0: TensorLike | None = None,
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
    ) -> None:
        dtype = torch.float32 if isinstance(A, Tensor) and A.dtype == torch.float32 else torch.float64
        device = A.device if isinstance(A, Tensor) else torch.device("cpu")

        def checked(value: TensorLike | None, name: str, *shape: int) -> Tensor:
            x = as_tensor(np.zeros(shape) if value is None else value, f"StateSpace: {name}", device, dtype)
            if x.ndim != len(shape) or any(n not in (-1, m) for n, m in zip(shape, x.shape, strict=True)):
                raise ValueError(
                    f"StateSpace: {name} has shape {tuple(x.shape)}. A is (states, states), B (states, inputs), "
                    "C (outputs, states) and D (outputs, inputs), and x0, u0 and y0 are vectors to match."
                )
            check_finite(x, f"StateSpace: {name}")
            return x

        size = len(checked(A, "A", -1, -1))
        self.A, self.B, self.C = (
            checked(A, "A", size, size),
            checked(B, "B", size, -1),
            checked(C, "C", -1, size),
        )
        read, fed = self.C.shape[0], self.B.shape[1]
        self.D = checked(D, "D", read, fed)
        self.x0, self.u0, self.y0 = checked(x0, "x0", size), checked(u0, "u0", fed), checked(y0, "y0", read)
        self.inputs, self.outputs = _names(inputs, "inputs", "u", fed), _names(outputs, "outputs", "y", read)
        self.bound = 0.0

    def __repr__(self) -> str:
        bound = f", bound={self.bound:.3g}" if self.bound else ""
        return f"StateSpace(states={len(self.A)}, inputs={self.inputs}, outputs={self.outputs}{bound})"

    def _double(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        return self.A.double(), self.B.double(), self.C.double(), self.D.double()

    def _vector(self, values: TensorLike, name: str) -> Tensor:
        vector = torch.atleast_1d(as_tensor(values, name, self.A.device))
        if vector.ndim != 1 or len(vector) == 0:
            raise ValueError(f"{name} has shape {tuple(vector.shape)}. Give a vector.")
        check_finite(vector, name)
        return vector

    def frequency_response(self, omega: TensorLike) -> Tensor:
        """Complex `(omega, outputs, inputs)`: C (i omega - A)^-1 B + D, for `omega` in rad/s."""
        (a, b, c, d), frequencies = (
            (x.to(torch.complex128) for x in self._double()),
            self._vector(omega, "omega"),
        )
        identity, parts = torch.eye(len(a), dtype=a.dtype, device=a.device), []
        for part in frequencies.split(max(1, _MOST_NUMBERS // max(1, a.numel()))):
            x, singular = torch.linalg.solve_ex(1j * part[:, None, None] * identity - a, b[None])
            if bool(singular.any()):
                raise ValueError(
                    f"omega={float(part[singular != 0][0]):g} is a pole, where the response is infinite. A closed "
                    "body has one at 0. Leave it out."
                )
            parts.append(c @ x + d)
        return torch.cat(parts).to(self.A.dtype.to_complex())

    def step_response(self, t: TensorLike) -> Tensor:
        """`(time, outputs, inputs)`: the change of the outputs after one input rises by 1 at t = 0. It starts at D."""
        (a, b, c, d), times = self._double(), self._vector(t, "t")
        if bool((times < 0).any()):
            raise ValueError(
                f"t has the time {float(times.min()):g}, but the step comes at 0. Give later ones."
            )
        if len(a) == 0:
            return self.D.expand(len(times), -1, -1).clone()
        with full_precision(a.device):
            x = None
            if a.is_cpu and enabled() and not times.requires_grad:
                (ordered, order), zero = times.sort(), times.new_zeros(1)
                pieces = exact.Pieces.of(as_array(torch.cat([zero, ordered]))[:, None])
                given = torch.zeros_like(b.T), a.T[None], b.T[:, None], a.new_ones(1, len(times), 1, 1)
                x = exact.in_eigenvectors(pieces, *given, None, _RTOL)
                x = None if x is None else x[1:][order.argsort()]
            if x is None:
                parts = times.split(max(1, _MOST_NUMBERS // a.numel()))
                x = torch.cat([exact.step_matrices(a.T, b.T, part)[1] for part in parts])
            return (c @ x.mT + d).to(self.A.dtype)

    def truncate(self, order: int) -> "StateSpace":
        """The balanced truncation to `order` states, or to fewer if no more matter. It has no gradient.

        Its `.bound` holds for the error at every frequency. Modes that do not decay are kept as they are.
        """
        if as_count(order, "order") > len(self.A):
            raise ValueError(f"order={order}, but the system has {len(self.A)} states. Use fewer.")
        given = as_array(self.A), as_array(self.B), as_array(self.C)
        *found, left, bound = balanced_truncation(*given, int(order))
        a, b, c, x0 = (torch.from_numpy(x).to(self.A) for x in (*found, left @ as_array(self.x0)))
        d, u0, y0 = (x.detach().clone() for x in (self.D, self.u0, self.y0))
        smaller = StateSpace(a, b, c, d, x0, u0, y0, inputs=self.inputs, outputs=self.outputs)
        smaller.bound = self.bound + bound
        return smaller

    def to_scipy(self) -> "scipy.signal.StateSpace":
        import scipy.signal  # slow to import

        return scipy.signal.StateSpace(*(as_array(x).copy() for x in self._double()))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes `.mat` or `.npz`, with a variable for each attribute. If that fails, an older file stays whole."""
        import scipy.io

        suffix = Path(path).suffix.lower()
        if suffix not in (".mat", ".npz"):
            raise ValueError(f"path={os.fspath(path)!r} must end in .mat or .npz.")
        arrays = {name: as_array(getattr(self, name)) for name in ("A", "B", "C", "D", "x0", "u0", "y0")}
        text = object if suffix == ".mat" else str  # a cell array, which pads no name; and no pickle
        arrays |= {name: np.array(getattr(self, name), dtype=text) for name in ("inputs", "outputs")}
        arrays["bound"] = np.array(self.bound)
        with replacing(path) as temporary, open(temporary, "wb") as file:
            if suffix == ".mat":
                scipy.io.savemat(file, arrays, oned_as="column")
            else:
                np.savez(file, **arrays)  # type: ignore[arg-type]


def _names(given: Sequence[str] | None, argument: str, letter: str, count: int) -> tuple[str, ...]:
    names = tuple(f"{letter}{k + 1}" for k in range(count)) if given is None else tuple(given)
    if isinstance(given, str) or len(names) != count or not all(isinstance(name, str) for name in names):
        raise ValueError(f"StateSpace: {argument}={given!r:.60} must be a list of {count} names.")
    if count == 0:
        raise ValueError(f"StateSpace: there are no {argument}. Give at least one.")
    return names
