"""Proper orthogonal decomposition by the method of snapshots, in memory or in one pass over blocks.

One pass is the incremental form of hierarchical approximate POD (Himpe, Leibner and Rave, 2018): whenever
the rows that are held fill their space, their leading weighted modes replace them. The squared projection
error of all snapshots is at most the sum of all the eigenvalues that were dropped on the way.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arguments import Device, as_count, as_device, as_positive, as_tensor, check_finite
from ..progress import progress_bar
from .product import Product
from .spectrum import Spectrum, orthonormal

_SPACE = 2**24  # entries that may wait to be compressed: 128 MB
_SHARE = (
    0.002  # of the squared tolerance, which the compressions may spend for each doubling of the snapshots
)


@dataclass(frozen=True, eq=False)
class Basis:
    """`modes` `(r, n)`, all `singular_values` (noise is given as zero), and the root-mean-square `error`."""

    modes: Tensor
    singular_values: Tensor
    error: float


class Pile:
    """Snapshots as they come in, compressed when they outgrow their space.

    A compression meets a share of `tol`. Without one it drops all beyond `most` modes, and what one call of
    `eigh` does not resolve, or only the smaller share `depth` of the norm.
    """

    def __init__(self, tol: float | None = None, most: int | None = None) -> None:
        self.tol = tol and min(tol, 1e140)  # its square must be finite
        self.most = most
        self.space: Tensor | None = None
        self.held = self.count = 0
        self.lost = self.precision = 0.0
        self.exact = True
        self.borrowed = False  # whether the rows are the user's own
        self.depth: float | None = None
        self.known: Tensor | None = None  # the squared norms of the first rows, which are orthogonal

    @property
    def rows(self) -> Tensor:
        assert self.space is not None
        return self.space[: self.held]

    @property
    def _budget(self) -> float | None:
        """The energy that `tol` still allows to go."""
        return None if self.tol is None else self.count * self.tol**2 - self.lost

    def add(self, rows: Tensor, product: Product, count: int | None = None) -> None:
        """`rows` stand for `count` snapshots, if not for themselves. They are copied."""
        size = rows.shape[1]
        room = min(1024, max(8, _SPACE // size))
        if self.space is None:
            self.space = rows.new_empty(room, size)
        self.count += count or 0
        while len(rows):
            if self.held == len(self.space):
                self.compress(product, few=256)
                if len(self.space) - self.held < max(room // 2, self.held // 4):
                    self.resize(self.held + max(room, self.held // 2))
            taken = min(len(rows), len(self.space) - self.held)
            self.space[self.held : self.held + taken] = rows[:taken]
            self.held, rows = self.held + taken, rows[taken:]
            self.count += taken if count is None else 0

    def merge(self, other: "Pile", product: Product) -> None:
        self.lost, self.exact = self.lost + other.lost, self.exact and other.exact
        self.deepen(other.depth)
        if other.space is not None:
            self.add(other.rows, product, other.count)

    def deepen(self, depth: float | None) -> None:
        if depth is not None:
            self.depth = min(depth, self.depth or depth)

    def resize(self, length: int) -> None:
        rows = self.rows
        self.space = rows.new_empty(length, rows.shape[1])
        self.space[: self.held] = rows

    def compress(self, product: Product, few: int = 0) -> None:
        """Nothing is dropped if the rows can be made that `few` without a loss."""
        if self.held > self.rows.shape[1]:  # more snapshots than unknowns: this loses nothing
            triangle = torch.linalg.qr(self.rows, mode="r").R
            self.held, self.known = len(triangle), None
            self.rows.copy_(triangle)
            if self.held <= few:
                return
        # The share grows, or the lowest merges of a tree would leave nothing for those above them.
        share = _SHARE * math.log2(1 + self.count)
        allowed = 0.0 if self.tol is None else max(0.0, share * self.count * self.tol**2 - self.lost)
        spectrum = Spectrum(self.rows, product, self.precision, self.known)
        if self.depth is not None:
            allowed = self.depth**2 * float(spectrum.tails[0])
        spectrum.resolve(self._budget if self.depth is None else allowed)
        keep = min(spectrum.fewest(allowed), self.most or self.held)
        spectrum.weighted(keep, self.rows)
        self.known = spectrum.energies[:keep] if spectrum.deeper is None else None
        self.held, self.lost, self.exact = keep, self.lost + float(spectrum.tails[keep]), False

    def basis(
        self, product: Product, modes: int | None = None, relative: float | None = None, deep: bool = False
    ) -> Basis:
        """`modes` modes, or the fewest that meet `tol` or a `relative` tolerance, or all that are not noise.

        `deep` looks below what one call of `eigh` resolves, as a small `tol` does.
        """
        rows, tol = self.rows, self.tol
        if len(rows) > rows.shape[1]:
            rows = _triangle(rows)
        allowed = self._budget
        spectrum = Spectrum(rows, product, self.precision)
        spectrum.resolve(0.0 if deep else allowed, overwrite=not self.borrowed)
        self.known = None
        if relative is not None:
            allowed = relative**2 * float(spectrum.tails[0]) - self.lost
        keep = spectrum.rank if allowed is None else spectrum.fewest(allowed)
        keep = spectrum.confirm(keep if modes is None else min(keep, modes))
        if modes is not None and tol is None and modes > spectrum.rank:
            raise ValueError(
                f"modes={modes} is more than the snapshots hold: the {self.count} of them have rank "
                f"{spectrum.rank} above rounding noise. Ask for at most {spectrum.rank} modes, or add snapshots."
            )
        error = math.sqrt((float(spectrum.tails[keep]) + self.lost) / self.count)
        if tol is not None and error > tol * (1 + 1e-9):
            reason = f"modes={modes} is too few" if keep == modes else "the rest is rounding noise"
            warnings.warn(f"tol={tol:g} is not met: {reason}. The error is {error:.3g}.", stacklevel=3)
        values = spectrum.energies.clone()
        values[spectrum.rank :] = 0
        return Basis(orthonormal(spectrum.weighted(keep), product), (values / self.count).sqrt(), error)


def _triangle(rows: Tensor) -> Tensor:
    """As many rows as columns, with the same POD."""
    triangle = rows[:0]
    for block in rows.split(max(4 * rows.shape[1], 1024)):
        triangle = torch.linalg.qr(torch.cat([triangle, block]), mode="r").R
    return triangle


def most_modes(modes: int | None, tol: float | None) -> int | None:
    """What a compression keeps when only a number of modes is asked for."""
    return 3 * modes + 50 if modes is not None and tol is None else None


def pod(
    snapshots: Any,
    *,
    product: Any = None,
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
    pile, whole = Pile(tol, most_modes(modes, tol)), _is_one_array(snapshots)
    target = None if device is None else as_device(device)
    with progress_bar("POD, snapshots", None, progress) as advance:
        for index, (rows, precision) in enumerate(_blocks([snapshots] if whole else snapshots, target)):
            if index == 0:
                size, home, inner = (
                    rows.shape[1],
                    rows.device,
                    Product.checked(product, rows.shape[1], rows.device),
                )
            if rows.shape[1] != size:
                raise ValueError(
                    f"Block {index} of snapshots has rows of {rows.shape[1]} entries, and the first of {size}."
                )
            pile.precision = max(pile.precision, precision)
            if whole:
                pile.space, pile.held, pile.count, pile.borrowed = rows, len(rows), len(rows), True
            else:
                pile.add(rows.to(home), inner)
            advance(len(rows))
        if pile.count == 0:
            raise ValueError("snapshots is empty. Give at least one.")
        return pile.basis(inner, modes)


def _is_one_array(snapshots: Any) -> bool:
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


def _blocks(blocks: Any, device: torch.device | None) -> Iterator[tuple[Tensor, float]]:
    """Each in float64, with the relative rounding error that it came with."""
    for index, block in zip(itertools.count(), blocks):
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
