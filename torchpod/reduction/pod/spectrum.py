"""The method of snapshots for rows that are in memory, and where its rounding noise begins."""

import math

import torch
from torch import Tensor

from ...memory import copied, empty
from .product import Product
from .sketch import Condensed

_NOISE = 4e-15  # of the greatest eigenvalue: eigh resolves nothing below it
RESOLVED = 6e-8  # the same for singular values


class Spectrum:
    """The eigenvalues of the Gram matrix, and the rows' combinations that belong to them.

    `precision` is that of the data, `known` is as in `Product.gram`, and a `remainder` is what `resolve` forms.
    The rows' `condensed` form, if given, stands in for them wherever it can.
    """

    def __init__(
        self,
        rows: Tensor,
        product: Product,
        precision: float = 0.0,
        known: Tensor | None = None,
        remainder: bool = False,
        condensed: Condensed | None = None,
    ) -> None:
        self.rows, self.product = rows, product
        self.deeper: Spectrum | None = None
        gram = product.gram(rows, known) if condensed is None else condensed.gram
        if not bool(gram.isfinite().all()):
            raise ValueError("product is too large for float64. Scale it down.")
        energies, vectors = torch.linalg.eigh(gram)
        self.energies, self.vectors = energies.flip(0), vectors.flip(1)
        # Vectors and rows that give the leading modes sooner.
        self.shortcut: tuple[Tensor, Tensor] | None = None
        if condensed is not None:
            self.shortcut, others = (self.vectors, condensed.rows), len(rows) - len(gram)
            leading, rest = condensed.rotation.split([len(gram), others], dim=1)
            self.vectors = torch.cat([leading @ self.vectors, rest], dim=1)
            self.energies = torch.cat([self.energies, energies.new_full([others], condensed.lost / others)])
        top = least = rounding = self.doubt = 0.0
        if len(rows):
            top, least, sample = float(energies[-1]), float(energies[0]), rows[:: max(1, len(rows) // 5)]
            rounding = float(product.rounding(sample, 2).median())
            self.doubt = math.inf if remainder else len(rows) * float(product.rounding(sample, 1).max())
        if -least > 1e-9 * top + 10 * self.doubt:
            raise ValueError(
                "product is not positive definite: a combination of snapshots has a negative square."
            )
        self.data_noise = precision**2 * float(energies.sum())
        self.floor = max(_NOISE * top, -2 * least, rounding * math.sqrt(len(rows)), self.data_noise)
        self.top, self.rank = top, int((self.energies > self.floor).sum())
        self.energies = self.energies.clamp_min(0)

    @property
    def tails(self) -> Tensor:
        """The energy beyond each number of modes."""
        return torch.cat([self.energies.flip(0).cumsum(0).flip(0), self.energies.new_zeros(1)])

    def resolve(self, allowed: float | None, overwrite: bool = True) -> None:
        """`eigh` resolves singular values down to about 6e-8 of the greatest.

        If less energy than that is `allowed` to go, the combinations below are formed, which is accurate, and
        decomposed again. They may `overwrite` the rows, whose POD they share.
        """
        if allowed is None or allowed >= 100 * len(self.rows) * _NOISE * self.top or self.data_noise:
            return
        self.solid = self.confirm(min(self.rank, int((self.energies > 1e-10 * self.top).sum())))
        self.shortcut = None
        self.rows = self.weighted(len(self.rows), self.rows if overwrite else None)
        leading, rest = orthonormal(copied(self.rows[: self.solid]), self.product), self.rows[self.solid :]
        for part in rest.split(16):
            part.addmm_(self.product(part) @ leading.T, leading, alpha=-1)
        del leading
        self.deeper = Spectrum(rest, self.product, remainder=True)
        self.energies = torch.cat([self.energies[: self.solid], self.deeper.energies])
        self.rank = min(self.solid + self.deeper.rank, int((self.energies > 1e-10 * self.floor).sum()))

    def fewest(self, allowed: float) -> int:
        return min(self.rank, int((self.tails > allowed).sum()))

    def confirm(self, keep: int) -> int:
        """How many of the first `keep` modes are real. If some are not, the rank falls to that.

        Rows that share a part without norm, as a constant is in H1, share their rounding errors too. Those add
        up to eigenvalues as large as `doubt`, whose combinations turn out to have no norm.
        """
        if self.product.matrix is None:  # nothing cancels
            return keep
        if self.deeper is not None:
            real = keep if keep <= self.solid else self.solid + self.deeper.confirm(keep - self.solid)
        else:
            first = min(keep, int((self.energies > self.doubt).sum()))
            combinations = self.vectors[:, first:keep].T @ self.rows
            squares = (self.product(combinations) * combinations).sum(dim=1)
            least = torch.maximum(self.energies[first:keep] / 10, self.product.rounding(combinations, 1))
            real = first + int((squares > least).cumprod(0).sum())
        self.rank = real if real < keep else self.rank
        return real

    def weighted(self, keep: int, out: Tensor | None = None) -> Tensor:
        """The first modes times their singular values. `out` may be the rows themselves."""
        out = empty(self.rows, keep, self.rows.shape[1]) if out is None else out
        if self.deeper is None:
            vectors, rows = self.shortcut or (self.vectors, self.rows)
            vectors = vectors[:, :keep].T.contiguous()
            for source, target in zip(rows.split(2**14, dim=1), out.split(2**14, dim=1), strict=True):
                target[:keep] = vectors @ source
            return out
        out[: min(keep, self.solid)] = self.rows[: min(keep, self.solid)]
        if keep > self.solid:
            self.deeper.weighted(keep - self.solid, out[self.solid : keep])
        return out


def tie_breaker(rows: Tensor) -> Tensor:
    """Factors near 1 that decide between the equal entries of a symmetric problem, in favour of the first."""
    return torch.linspace(1, 0.999, rows.shape[1], dtype=rows.dtype, device=rows.device)


def orthonormal(rows: Tensor, product: Product) -> Tensor:
    """Gram-Schmidt on nearly orthogonal rows, in place, as a Cholesky factorisation. It fixes the signs too."""
    if len(rows) == 0:
        return rows
    identity = torch.eye(len(rows), dtype=rows.dtype, device=rows.device)
    ramp = tie_breaker(rows)  # the greatest entry is made positive
    signs = torch.stack([row[(row.abs() * ramp).argmax()] for row in rows]).sign()
    for _ in range(3):
        gram = product.gram(rows)
        scale = gram.diagonal().rsqrt()
        gram = gram * scale * scale[:, None]
        inverse = torch.linalg.solve_triangular(torch.linalg.cholesky(gram), identity, upper=False)
        transform, signs = signs[:, None] * inverse * scale, signs.abs()
        for part in rows.split(2**14, dim=1):
            part.copy_(transform @ part)
        if float((gram - identity).norm()) < 0.7:
            break
    return rows
