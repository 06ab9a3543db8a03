"""Inner products on rows, and their Gram matrices."""

from dataclasses import dataclass

import scipy.sparse as sp
import torch
from torch import Tensor

from ...files.sparse import MatrixLike, check_product, to_scipy, to_torch
from ...full.space.quadrature import apply
from ...memory import empty

_CHUNK = 8_000_000  # entries of a temporary block


@dataclass(frozen=True, eq=False)
class Product:
    """A sparse or dense symmetric `matrix`, or a `diagonal` alone, or with neither the Euclidean product."""

    matrix: Tensor | None = None
    diagonal: Tensor | None = None

    @staticmethod
    def of(matrix: sp.csr_matrix, device: torch.device) -> "Product":
        """From a SciPy matrix that is known to be a product."""
        dense = matrix.nnz > 0.2 * matrix.shape[0] ** 2
        tensor = torch.from_numpy(matrix.toarray()).to(device) if dense else to_torch(matrix, device)
        return Product(tensor, torch.from_numpy(matrix.diagonal()).to(device))

    @staticmethod
    def checked(given: MatrixLike | None, size: int, device: torch.device) -> "Product":
        """From a user's matrix."""
        if given is None:
            return Product()
        matrix = to_scipy(given, "product")
        if matrix.shape != (size, size):
            raise ValueError(
                f"product has shape {matrix.shape}, but a snapshot has {size} entries. Give one snapshot a row, "
                "and for several species a block-diagonal product."
            )
        check_product(matrix, "product")
        return Product.of(matrix, device)

    def __call__(self, rows: Tensor, space: Tensor | None = None) -> Tensor:
        """The result may go into `space`, which has at least as many rows."""
        out = None if space is None else space[: len(rows)]
        if self.matrix is None:
            return rows if self.diagonal is None else torch.mul(rows, self.diagonal, out=out)
        if self.matrix.layout == torch.strided:
            return torch.matmul(rows, self.matrix, out=out)
        return apply(self.matrix, rows, out)

    def gram(self, rows: Tensor, known: Tensor | None = None) -> Tensor:
        """The first rows may be orthogonal, with `known` squared norms. Only the lower blocks are computed."""
        (count, size), first = rows.shape, 0 if known is None else len(known)
        gram = rows.new_zeros(count, count)
        if known is not None:
            gram.diagonal()[:first] = known
        step = max(8, min(64, _CHUNK // size))
        space = empty(rows, min(step, count), size)
        for start in range(first, count, step):
            end = start + step
            gram[start:end, :end] = self(rows[start:end], space) @ rows[:end].T
        return gram.tril() + gram.tril(-1).T

    def rounding(self, rows: Tensor, order: int) -> Tensor:
        """For each row, the error in its squared norm that cancellation within the product causes.

        The norm's `order` is 2 for errors that are independent, and 1 for those that add up.
        """
        if self.matrix is None or self.diagonal is None:
            return rows.new_zeros(len(rows))
        return 4e-16 * torch.linalg.vector_norm(rows.square().mul_(self.diagonal), order, dim=1)
