"""Inner products on rows, and their Gram matrices."""

import statistics
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..files.sparse import check_product, to_scipy, to_torch
from ..full.quadrature import apply

_CHUNK = 8_000_000  # entries of a temporary block


@dataclass(frozen=True, eq=False)
class Product:
    """A sparse or dense symmetric `matrix`, or a `diagonal` alone, or with neither the Euclidean product."""

    matrix: Tensor | None = None
    diagonal: Tensor | None = None

    @staticmethod
    def of(matrix: Any, device: torch.device) -> "Product":
        """From a SciPy matrix that is known to be a product."""
        dense = matrix.nnz > 0.2 * matrix.shape[0] ** 2
        tensor = torch.from_numpy(matrix.toarray()).to(device) if dense else to_torch(matrix, device)
        return Product(tensor, torch.from_numpy(matrix.diagonal()).to(device))

    @staticmethod
    def checked(given: Any, size: int, device: torch.device) -> "Product":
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

    def __call__(self, rows: Tensor) -> Tensor:
        if self.matrix is not None:
            return rows @ self.matrix if self.matrix.layout == torch.strided else apply(self.matrix, rows)
        return rows if self.diagonal is None else rows * self.diagonal

    def gram(self, rows: Tensor) -> Tensor:
        """Only the blocks on and below the diagonal are computed."""
        count, size = rows.shape
        gram = rows.new_zeros(count, count)
        step = max(8, min(64, _CHUNK // size))
        for start in range(0, count, step):
            gram[start:, start : start + step] = rows[start:] @ self(rows[start : start + step]).T
        return gram.tril() + gram.tril(-1).T

    def rounding(self, rows: Tensor) -> float:
        """About the error in an entry of the Gram matrix that cancellation within the product causes."""
        if self.matrix is None or self.diagonal is None:
            return 0.0
        sample = rows[:: max(1, len(rows) // 5)]
        return 4e-16 * statistics.median(float((row.square() * self.diagonal).norm()) for row in sample)
