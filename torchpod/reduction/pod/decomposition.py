"""Proper orthogonal decomposition by the method of snapshots, in memory or in one pass over blocks.

One pass is the incremental form of hierarchical approximate POD (Himpe, Leibner and Rave, 2018): whenever
the rows that are held fill their space, their leading weighted modes replace them. The squared projection
error of all snapshots is at most the sum of all the eigenvalues that were dropped on the way.
"""

import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeAlias, cast

import numpy as np
import torch
from torch import Tensor

from ...arguments import Device, TensorLike, as_count, as_device, as_positive, as_tensor, check_finite
from ...files.sparse import MatrixLike
from ...memory import empty
from ...progress import progress_bar
from .product import Product
from .sketch import condense
from .spectrum import Spectrum, orthonormal

Snapshots: TypeAlias = TensorLike | Iterable[TensorLike]  # one array, or its blocks

_SPACE = 2**24  # entries that may wait to be compressed: 128 MB
# Of the squared tolerance, which the compressions may spend for each doubling of the snapshots.
_SHARE = 0.002
_ORDINARY = 2.0**200  # magnitudes from its inverse up to this can be squared, and keep all their digits


def unit_for(peak: float) -> float:
    """A power of two by which values of that size can be divided without error. It is 1 for ordinary ones."""
    if peak == 0 or 1 / _ORDINARY < peak < _ORDINARY:
        return 1.0
    return math.ldexp(1.0, max(-1000, min(1000, math.frexp(peak)[1])))


@dataclass(frozen=True, eq=False)
class Basis:
    """`modes` `(r, n)`, all `singular_values` (noise is given as zero), and the root-mean-square `error`."""

    modes: Tensor
    singular_values: Tensor
    error: float


class IncrementalPOD:
    """Snapshots as they come in, compressed when they outgrow their space.

    A compression meets a share of `tol`. Without one it drops all beyond `most` modes, and what one call of
    `eigh` does not resolve: unless that would leave fewer than are `wanted`, or `deepen` has asked for more.
    """

    def __init__(self, tol: float | None = None, most: int | None = None, wanted: int | None = None) -> None:
        self.tol, self.most, self.wanted = tol, most, wanted or 0
        self.space: Tensor | None = None
        self.held = self.count = self.width = 0
        self.peak, self.unit = 0.0, 1.0  # the greatest entry so far, and what all rows are divided by
        self.lost = self.precision = 0.0
        self.exact = True
        self.borrowed = False  # whether the rows are the user's own
        self.depth: float | None = None
        self.known: Tensor | None = None  # the squared norms of the first rows, which are orthogonal

    @staticmethod
    def of_size(modes: int | None, tol: float | None) -> "IncrementalPOD":
        """For a basis of that many `modes`, or that meets `tol`. Spare modes keep the leading ones accurate."""
        if modes is None or tol is not None:
            return IncrementalPOD(tol)
        return IncrementalPOD(most=3 * modes + 50, wanted=modes)

    @property
    def rows(self) -> Tensor:
        assert self.space is not None
        return self.space[: self.held]

    @property
    def _allowed(self) -> float | None:
        """The energy that `tol` allows to go in all."""
        return None if self.tol is None else self.count * min(self.tol / self.unit, 1e140) ** 2

    def _note(self, peak: float) -> None:
        self.peak, before = max(self.peak, peak), self.unit
        self.unit = unit_for(self.peak)
        if self.unit != before and self.held:
            self.rows.mul_(factor := min(before / self.unit, 1e300))
            self.lost, self.known = self.lost * factor * factor, None

    def borrow(self, rows: Tensor) -> None:
        """All the snapshots at once. They are not copied, unless their size is extreme, and never changed."""
        self._note(_peak(rows))
        self.space, self.borrowed = rows if self.unit == 1 else rows / self.unit, self.unit == 1
        (self.held, self.width), self.count = rows.shape, len(rows)

    def add(self, rows: Tensor, product: Product, count: int | None = None) -> None:
        """`rows` stand for `count` snapshots, if not for themselves. They are copied."""
        self._note(_peak(rows))
        self._append(rows if self.unit == 1 else rows / self.unit, product, count)

    def _append(self, rows: Tensor, product: Product, count: int | None) -> None:
        self.width = rows.shape[1]
        room = min(1024, max(8, _SPACE // self.width))
        if self.space is None:
            self.space = empty(rows, room, self.width)
        self.count += count or 0
        while len(rows):
            if self.held == len(self.space):
                self._compress(product, few=256)
                if len(self.space) - self.held < max(room // 2, self.held // 4):
                    self._resize(self.held + max(room, self.held // 2))
            taken = min(len(rows), len(self.space) - self.held)
            self.space[self.held : self.held + taken] = rows[:taken]
            self.held, rows = self.held + taken, rows[taken:]
            self.count += taken if count is None else 0

    def merge(self, other: "IncrementalPOD", product: Product) -> None:
        self._note(other.peak)
        factor = other.unit / self.unit if other.peak else 1.0
        self.lost, self.exact = self.lost + other.lost * factor * factor, self.exact and other.exact
        self.deepen(other.depth)
        if other.space is not None:
            self._append(other.rows if factor == 1 else other.rows * factor, product, other.count)

    def deepen(self, depth: float | None) -> None:
        """From now on a compression drops no more than this share of the norm."""
        if depth is not None:
            self.depth = min(depth, self.depth or depth)

    def shrink(self, product: Product) -> None:
        """Holds as few rows as the tolerance allows, and no spare room."""
        if self.space is not None:
            self._compress(product)
            self._resize(self.held)

    def release(self) -> None:
        self.space = None

    def _resize(self, length: int) -> None:
        rows = self.rows
        self.space = empty(rows, length, rows.shape[1])
        self.space[: self.held] = rows

    def _compress(self, product: Product, few: int = 0) -> None:
        """Nothing is dropped if the rows can be made that `few` without a loss."""
        if self.held > self.width:  # more snapshots than unknowns: this loses nothing
            triangle = torch.linalg.qr(self.rows, mode="r").R
            self.held, self.known = len(triangle), None
            self.rows.copy_(triangle)
            if self.held <= few:
                return
        # The share grows, or the lowest merges of a tree would leave nothing for those above them.
        share, whole = _SHARE * math.log2(1 + self.count), self._allowed
        allowed = 0.0 if whole is None else max(0.0, share * whole - self.lost)
        spectrum = Spectrum(self.rows, product, self.precision, self.known)
        if self.depth is not None:
            allowed = self.depth**2 * float(spectrum.tails[0])
        if spectrum.rank < min(self.wanted, self.held):
            spectrum.resolve(allowed := 0.0)
        else:
            spectrum.resolve(allowed if self.depth is not None else whole and whole - self.lost)
        keep = min(spectrum.fewest(allowed), self.most or self.held)
        spectrum.weighted(keep, self.rows)
        self.known = spectrum.energies[:keep] if spectrum.deeper is None else None
        self.held, self.lost, self.exact = keep, self.lost + float(spectrum.tails[keep]), False

    def basis(
        self,
        product: Product,
        modes: int | None = None,
        relative: float | None = None,
        *,
        deep: bool = False,
        most: int | None = None,
        floor: float = 0.0,
        formed: int | None = None,
    ) -> Basis:
        """`modes` modes, or the fewest that meet `tol` or a `relative` tolerance, or all that are not noise.

        `deep` looks below what one call of `eigh` resolves, as a small `tol` does and as `modes` may need.
        `most` is like `modes`, but fewer will do. A singular value below `floor` is noise. At most so many modes
        are `formed`, which changes nothing else.
        """
        rows = _triangle(self.rows) if self.held > self.width else self.rows
        allowed = None if self._allowed is None else self._allowed - self.lost
        condensed = condense(rows, product) if self.borrowed else None
        spectrum = Spectrum(rows, product, self.precision, condensed=condensed)
        self.known, asked = None, modes or most
        short = asked is not None and self.tol is None and spectrum.confirm(min(asked, spectrum.rank)) < asked
        spectrum.resolve(0.0 if deep or short else allowed, overwrite=not self.borrowed)
        if relative is not None:
            allowed = relative**2 * float(spectrum.tails[0]) - self.lost
        values = (spectrum.energies / self.count).sqrt() * self.unit
        keep = spectrum.rank if allowed is None else spectrum.fewest(allowed)
        keep = spectrum.confirm(min(keep, asked or keep, int((values > floor).sum())))
        if modes is not None and self.tol is None and modes > spectrum.rank:
            raise ValueError(
                f"modes={modes} is more than the snapshots hold: the {self.count} of them have rank "
                f"{spectrum.rank} above rounding noise. Ask for at most {spectrum.rank} modes, or add snapshots."
            )
        error = math.sqrt((float(spectrum.tails[keep]) + self.lost) / self.count) * self.unit
        values[spectrum.rank :] = 0
        return Basis(orthonormal(spectrum.weighted(min(keep, formed or keep)), product), values, error)


def _peak(rows: Tensor) -> float:
    return max(abs(float(end)) for end in rows.aminmax()) if rows.numel() else 0.0


def unmet_tolerance(tol: float | None, modes: int | None, kept: int, error: float) -> str:
    """The warning for a basis whose error is above `tol`, or nothing."""
    if tol is None or error <= tol * (1 + 1e-9):
        return ""
    reason = f"modes={modes} is too few" if kept == modes else "the rest is rounding noise"
    return f"tol={tol:g} is not met: {reason}. The error is {error:.3g}."


def _triangle(rows: Tensor) -> Tensor:
    """As many rows as columns, with the same POD."""
    triangle = rows[:0]
    for block in rows.split(max(4 * rows.shape[1], 1024)):
        triangle = torch.linalg.qr(torch.cat([triangle, block]), mode="r").R
    return triangle


def pod(
    snapshots: Snapshots,
    *,
    product: MatrixLike | None = None,
    modes: int | None = None,
    tol: float | None = None,
    device: Device | None = None,
    progress: bool = False,
) -> Basis:
    """The POD of `snapshots` `(N, n)`, or of an iterable of such blocks, which is read once.

    Args:
        product: `(n, n)`, symmetric and positive; torch or SciPy, sparse or dense. Left out, the Euclidean one.
        modes: How many to keep.
        tol: Keep the fewest modes whose root-mean-square projection error is at most this. With `modes` too,
            no more than those. With neither, all that are not noise.
        device: Where to work. Left out, where the snapshots are.
    """
    modes = None if modes is None else as_count(modes, "modes")
    tol = None if tol is None else as_positive(tol, "tol")
    seen, whole = IncrementalPOD.of_size(modes, tol), _is_one_array(snapshots)
    target = None if device is None else as_device(device)
    blocks = cast(Iterable[TensorLike], [snapshots] if whole else snapshots)
    with progress_bar("POD, snapshots", None, progress) as advance:
        for index, (rows, precision) in enumerate(_blocks(blocks, target)):
            if index == 0:
                size, home = rows.shape[1], rows.device
                inner = Product.checked(product, size, home)
            if rows.shape[1] != size:
                raise ValueError(
                    f"Block {index} of snapshots has rows of {rows.shape[1]} entries, and the first of {size}."
                )
            seen.precision = max(seen.precision, precision)
            if whole:
                seen.borrow(rows)
            else:
                seen.add(rows.to(home), inner)
            advance(len(rows))
        if seen.count == 0:
            raise ValueError("snapshots is empty. Give at least one.")
        basis = seen.basis(inner, modes)
    if message := unmet_tolerance(tol, modes, len(basis.modes), basis.error):
        warnings.warn(message, stacklevel=2)
    return basis


def _is_one_array(snapshots: Snapshots) -> bool:
    if isinstance(snapshots, list | tuple):
        return (
            len(snapshots) > 0
            and (snapshots[0].ndim if hasattr(snapshots[0], "ndim") else np.ndim(snapshots[0])) < 2
        )
    return (
        hasattr(snapshots, "shape")
        or isinstance(snapshots, str)
        or not hasattr(snapshots, "__iter__")
        and not hasattr(snapshots, "__getitem__")
    )


def _blocks(blocks: Iterable[TensorLike], device: torch.device | None) -> Iterator[tuple[Tensor, float]]:
    """Each in float64, with the relative rounding error that it came with."""
    for index, block in enumerate(blocks):
        precision = {"float32": 6e-8, "float16": 5e-4, "bfloat16": 4e-3}.get(
            str(getattr(block, "dtype", "")).removeprefix("torch."), 0.0
        )
        name = f"block {index} of snapshots" if index else "snapshots"
        rows = as_tensor(block, name, device).detach()
        if rows.ndim != 2 or rows.shape[1] == 0:
            raise ValueError(
                f"{name} has shape {tuple(rows.shape)}. Give (N, n), one snapshot a row: states.flatten(1)."
            )
        check_finite(rows, name)
        yield rows, precision
