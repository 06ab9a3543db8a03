"""y' = y A + u(t) G without steps, for a constant A and inputs u that are straight on each piece of time.

`in_eigenvectors` does it on the CPU, at a cost for each piece that is linear in the size. `by_exponentials` is its twin
in plain torch. Both take float64 tensors with an axis of members, which has one entry where all share it:
`matrix` is `(members, size, size)` and `gains` is `(members, inputs, size)`. `inputs` is
`(sides, pieces, members, inputs)`, with the values at each piece's start and end, or with one that is held.
`starts` has a row for every member, and the result is `(times, members, size)`.

The products are torch's: NumPy's threads would fight with those that the caller's torch code has left spinning.
"""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..kernels import modal
from ..kernels.pointers import Floats, Integers
from ..memory import empty
from .derivatives.by_hand import Solved, with_derivatives
from .derivatives.transforms import Gradients

_EPSILON = 2.0**-52
_SYMMETRIC = 1e-6  # of the norm. Further from it, the symmetric part is not worth a try.
_APART = 1e-4  # of the gap between two rates. A greater coupling is too much for a first-order correction.
_BLOCK = 2**16  # numbers that are transformed at a time, within the cache
# A quotient (f(a) - f(b)) / (a - b) of two close rates is interpolated from those with b moved by multiples of a
# shift. The shift times the mode's horizon balances the error of fourth order against rounding, both near 1e-12.
_SHIFT, _INTERPOLATION = 2e-3, {-2: -1 / 6, -1: 2 / 3, 1: 2 / 3, 2: -1 / 6}


@dataclass(frozen=True)
class Pieces:
    """The intervals between all output times and knots. An axis of rows has one entry a member, or one for all."""

    grid: Floats  # `(pieces + 1, rows)`
    lengths: Floats  # `(rows, pieces)`
    ends: Integers  # `(rows, times)`: how many pieces come before each output

    @staticmethod
    def of(times: Floats, knots: Sequence[Floats] = ()) -> "Pieces":
        """For `times` of `(times, rows)`."""
        count, rows = times.shape
        first, last = times[0].min(), times[-1].max()
        new = [
            own[(first < own) & (own < last)]
            for own in knots
            if not np.array_equal(own, times[:, 0]) or rows > 1
        ]
        grid, ends = times, np.arange(count).repeat(rows).reshape(count, rows)
        if rows == 1 and any(map(len, new)):
            grid = np.unique(np.concatenate([times[:, 0], *new]))[:, None]
            ends = np.searchsorted(grid[:, 0], times)
        elif any(map(len, new)):
            inner = np.unique(np.concatenate(new))
            grid = np.sort(np.concatenate([times, inner[:, None].clip(times[0], times[-1])]), axis=0)
            ends = ends + np.searchsorted(inner, times)
        return Pieces(grid, np.diff(grid, axis=0).T.copy(), ends.T.astype(np.int64, order="C"))


def step_matrices(matrix: Tensor, gains: Tensor, h: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """E, H and R of the exact step of length h from the input u to v: y E + u H + (v - u) R.

    The leading axes of `matrix` and `gains` broadcast with `h`. Any device and any derivative will do.
    """
    size, count, h = matrix.shape[-1], gains.shape[-2], h[..., None, None]
    batch = torch.broadcast_shapes(matrix.shape[:-2], gains.shape[:-2], h.shape[:-2])
    # Gains in large units would cost the exponential needless squarings, and with them its accuracy.
    units = (h * gains).detach().abs().sum(dim=-1, keepdim=True)
    units = torch.where(units > 0, units, 1.0)
    top = torch.cat([(h * matrix).expand(*batch, -1, -1), (h * gains / units).expand(*batch, -1, -1)], dim=-2)
    ramp = torch.eye(size + 2 * count, dtype=matrix.dtype, device=matrix.device)[size : size + count]
    whole = torch.cat([torch.nn.functional.pad(top, (0, 2 * count)), ramp.expand(*batch, -1, -1)], dim=-2)
    free, held, ramped = torch.linalg.matrix_exp(whole.contiguous())[..., :size].split(
        [size, count, count], -2
    )
    return free, held * units, ramped * units


def by_exponentials(pieces: Pieces, starts: Tensor, matrix: Tensor, gains: Tensor, inputs: Tensor) -> Tensor:
    """One matrix exponential for each length of a piece."""
    lengths, kinds = np.unique(pieces.lengths, axis=1, return_inverse=True)
    steps = [step_matrices(matrix, gains, h) for h in torch.from_numpy(lengths.T.copy()).to(starts.device)]
    states = [starts[:, None]]
    for kind, u, v in zip(kinds.ravel(), inputs[0, :, :, None], inputs[-1, :, :, None], strict=True):
        free, held, ramped = steps[kind]
        states.append(states[-1] @ free + u @ held + (v - u) @ ramped)
    ends = torch.from_numpy(pieces.ends.T.copy()).to(starts.device)
    return torch.stack(states)[:, :, 0].gather(0, ends[..., None].expand(-1, *starts.shape))


def in_eigenvectors(
    pieces: Pieces,
    starts: Tensor,
    matrix: Tensor,
    gains: Tensor,
    inputs: Tensor,
    mass: Tensor | None,
    rtol: float,
) -> Tensor | None:
    """`None` if rounding could exceed `rtol`, as for a Jordan block, or if the result is not finite.

    `matrix @ mass` may be symmetric, as that of diffusion is. Its eigenvectors are then real and orthogonal.
    """
    given = starts, matrix, gains, inputs
    with torch.no_grad():
        modes = _modes(matrix, mass, float((pieces.grid[-1] - pieces.grid[0]).max()), rtol)
        if modes is None:
            return None
        out = modes.states(_advance(modes.rates, pieces, inputs, modes.of(gains), modes.of(starts[:, None])))
        if not bool(out[-1].isfinite().all()):
            return None
        unmoved = np.concatenate([np.zeros((len(pieces.ends), 1)), pieces.lengths.cumsum(axis=1)], axis=1)
        k, row = np.nonzero(np.take_along_axis(unmoved, pieces.ends, 1).T == 0)
        members = slice(None) if len(unmoved) == 1 else torch.from_numpy(row)
        out[torch.from_numpy(k), members] = starts[members]  # to the last digit
    wanted = [x.requires_grad and torch.is_grad_enabled() for x in given]
    return with_derivatives(_Propagated(wanted, pieces, modes), out, given) if any(wanted) else out


@dataclass(frozen=True)
class _Modes:
    """A = into diag(rates) out_of, with an axis of members first."""

    rates: Tensor
    into: Tensor
    out_of: Tensor
    horizons: Tensor  # how long each mode remembers

    def of(self, rows: Tensor) -> Tensor:
        return rows.to(self.into.dtype) @ self.into

    def states(self, w: Tensor) -> Tensor:
        """It overwrites `w`, since fresh memory for a long log costs as much as the product."""
        if w.is_complex():
            both = torch.stack([self.out_of.real, -self.out_of.imag], dim=2).flatten(1, 2)
            return _times(torch.view_as_real(w).flatten(2), both)
        if len(self.out_of) > 1:
            return _times(w, self.out_of)
        for block in w.view(-1, w.shape[2]).split(max(1, _BLOCK // w.shape[2])):
            block.copy_(block @ self.out_of[0])
        return w

    def quotients(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Pairs of rates s and weights Q, such that sum Q_ij (f(rates_i) - f(s_j)) is f's divided difference."""
        gaps, shifts = self.rates[:, :, None] - self.rates[:, None], _SHIFT / self.horizons
        close = gaps.abs() < shifts[:, None] / 2
        yield self.rates, torch.where(close, 0.0, 1 / gaps)
        for k, weight in _INTERPOLATION.items():
            moved = self.rates + k * shifts
            yield moved, torch.where(close, weight / (self.rates[:, :, None] - moved[:, None]), 0.0)


def _times(w: Tensor, matrix: Tensor) -> Tensor:
    return w @ matrix[0] if len(matrix) == 1 else (w.transpose(0, 1) @ matrix).transpose(0, 1).contiguous()


def _modes(matrix: Tensor, mass: Tensor | None, span: float, rtol: float) -> _Modes | None:
    if len(matrix) > 1 and bool((matrix == matrix[:1]).all()):
        matrix, mass = matrix[:1], None if mass is None else mass[:1]
    if not (span > 0 and bool(matrix.isfinite().all())):
        return None
    with contextlib.suppress(torch.linalg.LinAlgError):
        for into, out_of in _eigenvectors(matrix, mass):
            for refined in (False, True):
                rest = out_of @ matrix.to(into.dtype) @ into
                rates = rest.diagonal(0, 1, 2).clone()
                rest.diagonal(0, 1, 2).zero_()
                modes = _Modes(rates, into, out_of, 1 / (-rates.real).clamp_min(1 / span))
                if _rounding(modes, rest, span) <= rtol:
                    return modes
                if not refined:  # one Newton step takes the fast modes' rounding out of the slow ones
                    gaps = rates[:, None] - rates[:, :, None]
                    into = into + into @ torch.where(rest.abs() < _APART * gaps.abs(), rest / gaps, 0.0)
                    out_of = torch.linalg.inv(into)
    return None


def _rounding(modes: _Modes, rest: Tensor, span: float) -> float:
    """The error for a state of ones. The `rest` off the diagonal feeds each mode for as long as that remembers."""
    errors = rest.abs() * modes.horizons[:, None]
    errors.diagonal(0, 1, 2).fill_(_EPSILON)
    errors *= (span * modes.rates.real).clamp_min(0).exp()[:, None]
    squares = (
        modes.into.abs().square().sum(dim=1, keepdim=True) @ errors.square() @ modes.out_of.abs().square()
    )
    return float(squares.max().sqrt())


def _eigenvectors(matrix: Tensor, mass: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
    """Left and right ones: first those of the symmetric part, if there is little else."""
    identity = torch.eye(matrix.shape[1], dtype=matrix.dtype, device=matrix.device)
    root = identity if mass is None else torch.linalg.cholesky(mass)
    back = torch.linalg.solve_triangular(root, identity, upper=False)
    operator = back @ matrix @ root
    if bool(((operator - operator.mT).norm(dim=(1, 2)) <= _SYMMETRIC * operator.norm(dim=(1, 2))).all()):
        vectors = torch.linalg.eigh((operator + operator.mT) / 2)[1]
        yield root @ vectors, vectors.mT @ back
    vectors = torch.linalg.eig(operator)[1]
    vectors = vectors if bool(vectors.imag.any()) else vectors.real
    into = root.to(vectors.dtype) @ vectors
    yield into, torch.linalg.inv(into)


def _arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [x.contiguous().numpy(force=True) for x in tensors]


def _advance(rates: Tensor, pieces: Pieces, inputs: Tensor, gains: Tensor, starts: Tensor) -> Tensor:
    """In the modes. `starts` is `(members, 1, size)`."""
    out = empty(rates, pieces.ends.shape[1], len(starts), rates.shape[1])
    given = _arrays(inputs, gains, starts[:, 0], out)
    modal.compiled(rates.is_complex(), False)(*_arrays(rates), pieces.lengths, pieces.ends, *given)
    return out


@dataclass(frozen=True)
class _Propagated(Solved):
    """Of the starts, the matrix, the gains and the inputs.

    A change E of the matrix feeds mode j with w_i E_ij. The response is (w_i - v) / (rates_i - rates_j), where v has
    the start and the inputs of mode i and the rate of mode j. No eigenvector is differentiated, so rates may repeat.
    """

    pieces: Pieces
    modes: _Modes

    def in_torch(self, inputs: Sequence[Tensor]) -> Tensor:
        return by_exponentials(self.pieces, *inputs)

    def tangent(self, inputs: Sequence[Tensor], dots: Gradients) -> Tensor:
        modes, pieces, (starts, _, gains, u) = self.modes, self.pieces, inputs
        starts_dot, matrix_dot, gains_dot, u_dot = (
            torch.zeros_like(x) if dot is None else dot for x, dot in zip(inputs, dots, strict=True)
        )
        starts, gains = modes.of(starts[:, None]), modes.of(gains)
        both = torch.cat([modes.of(gains_dot), gains], dim=1)
        total = _advance(modes.rates, pieces, torch.cat([u, u_dot], 3), both, modes.of(starts_dot[:, None]))
        if dots[1] is not None:
            change, mixing = modes.out_of @ modes.of(matrix_dot), []
            for rates, weights in modes.quotients():
                mixing.append(change * weights)
                total -= _advance(rates, pieces, u, gains @ mixing[-1], starts @ mixing[-1])
            total += _times(_advance(modes.rates, pieces, u, gains, starts), torch.stack(mixing).sum(dim=0))
        return modes.states(total)

    def adjoint(self, inputs: Sequence[Tensor], out_bar: Tensor) -> Gradients:
        modes, pieces, (starts, _, gains, u) = self.modes, self.pieces, inputs
        starts, gains = modes.of(starts[:, None]), modes.of(gains)
        w_bar, u_bar = _times(out_bar.to(gains.dtype), modes.out_of.mT), torch.zeros_like(u)

        def pulled(rates: Tensor, u_bar: Tensor) -> tuple[Tensor, Tensor]:
            starts_bar, gains_bar = (
                torch.empty_like(starts[:, 0]),
                gains.new_zeros(len(starts), *gains.shape[1:]),
            )
            needed = gains_bar if self.wanted[1] or self.wanted[2] else gains_bar[:0]
            given = _arrays(u, gains, starts_bar, w_bar, needed, u_bar)
            modal.compiled(rates.is_complex(), True)(*_arrays(rates), pieces.lengths, pieces.ends, *given)
            return starts_bar[:, None], gains_bar

        starts_bar, gains_bar = pulled(modes.rates, u_bar if self.wanted[3] else u_bar[:0])
        change_bar = torch.zeros_like(modes.into)
        if self.wanted[1]:
            products = _advance(modes.rates, pieces, u, gains, starts).permute(1, 2, 0) @ w_bar.transpose(
                0, 1
            )
            for rates, weights in modes.quotients():
                first, fed = (starts_bar, gains_bar) if rates is modes.rates else pulled(rates, u_bar[:0])
                change_bar = change_bar + weights * (products - starts.mT @ first - gains.mT @ fed)
        back = modes.into.mT
        bars = (starts_bar @ back)[:, 0], modes.out_of.mT @ change_bar @ back, gains_bar @ back, u_bar
        found = zip(bars, inputs, self.wanted, strict=True)
        return tuple(bar.real.sum_to_size(x.shape).contiguous() if want else None for bar, x, want in found)
