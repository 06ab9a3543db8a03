"""Galerkin tensors of polynomial terms, in symmetric storage, built as matrix products."""

from collections.abc import Sequence

import torch
from sympy import Expr
from torch import Tensor

from ...memory import free_memory
from ...reduced.operators import monomials


def factors(expr: Expr, species: Sequence[str]) -> list[int]:
    """The species of each factor of a monomial, the most frequent first."""
    powers = sorted(expr.as_powers_dict().items(), key=lambda item: (-item[1], item[0].name))
    return [species.index(base.name) for base, power in powers for _ in range(int(power))]


def _halves(degree: int) -> tuple[int, int]:
    """The test function joins the second half, which makes the two about equally large."""
    return degree // 2 + 1, degree - degree // 2 - 1


def build_bytes(degree: int, entries: int, modes: int) -> int:
    left, right = (monomials.count(entries, d) for d in _halves(degree))
    return 8 * left * right * (modes + 3 * degree)


def check_memory(stored: int, building: int, device: torch.device, what: str) -> None:
    """The module, its compiled form and that form's transpose each hold the operators."""
    free = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else free_memory()
    needed = max(4 * stored, 2 * stored + building)
    if needed > free:
        raise ValueError(
            f"{what} would hold {stored / 1e9:,.1f} GB and need {needed / 1e9:,.1f} GB of memory, "
            f"but {free / 1e9:,.1f} GB is free. Use DEIM (nonlinearity='deim-quadrature'), or fewer modes."
        )


def galerkin_tensor(values: Sequence[Tensor], tests: Tensor) -> Tensor:
    """`(monomials, modes)`, from each factor's basis `(entries, points)` and the weighted tests `(modes, points)`."""
    entries, device = len(values[0]), tests.device
    first, second = _halves(len(values))

    def positions(left: int, right: int) -> Tensor:
        return torch.from_numpy(monomials.products(entries, left, right)).to(device)

    tables = [positions(d, 1) for d in range(first)]

    def expand(parts: Sequence[Tensor], points: slice) -> Tensor:
        """The product of the factors as a polynomial in z, at each point."""
        total = tests.new_ones(1, len(tests[0, points]))
        for d, part in enumerate(parts):
            outer = (total[:, None] * part[:, points]).flatten(0, 1)
            total = outer.new_zeros(monomials.count(entries, d + 1), outer.shape[1]).index_add_(
                0, tables[d], outer
            )
        return total

    rows, columns = monomials.count(entries, first), monomials.count(entries, second) * len(tests)
    product = tests.new_zeros(rows, columns)
    step = max(64, 2**21 // max(rows, columns))
    for start in range(0, tests.shape[1], step):
        points = slice(start, start + step)
        right = (expand(values[first:], points)[:, None] * tests[:, points]).flatten(0, 1)
        product.addmm_(expand(values[:first], points), right.T)
    tensor = tests.new_zeros(monomials.count(entries, len(values)), len(tests))
    return tensor.index_add_(0, positions(first, second), product.view(-1, len(tests)))
