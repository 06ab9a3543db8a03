"""The paper's tail and bounds for a balanced basis that takes the place of one from difference quotients.

The bounds need no POD. For any projection, they follow from its mean square error on the set of quotients.
"""

import torch
from torch import Tensor

from ..pod.decomposition import IncrementalPOD
from ..pod.product import Product
from ..snapshots.passes import Pass, RunStore
from ..snapshots.plan import Plan
from ..snapshots.sets import pointwise_constant
from .bases import StateBasis
from .paper import snapshot_rows

_NORMS = ("H1", "L2")


class _Errors(Pass[Tensor]):
    """The result is `(norm, r + 1)`: the sum of a run's squared errors, for each number of modes."""

    def __init__(self, plan: Plan, basis: StateBasis) -> None:
        super().__init__(plan)
        self.modes, self.dual = basis.modes.flatten(1), basis.dual.flatten(1)
        self.lift = plan.lift + [basis.level] if basis.level else plan.lift

    def parent(self, position: int) -> int | None:
        return self.plan.headers[position].parent

    def visit(
        self, position: int, states: Tensor, parent: Tensor | None, pods: list[IncrementalPOD]
    ) -> Tensor:
        products = [Product(self.plan.model.product(norm)) for norm in _NORMS]
        weighted = [product(self.modes) for product in products]
        sums = states.new_zeros(len(_NORMS), len(self.modes) + 1)
        for rows in snapshot_rows(self.plan, self.lift, position, states, parent):
            c = rows @ self.dual.T
            rest = rows - c @ self.modes
            for total, product, tests in zip(sums, products, weighted, strict=True):
                # Without mode k and those after it, the error is the rest plus their share.
                pairs = (c.T @ c) * (tests @ self.modes.T)
                each = 2 * (c * (rest @ tests.T)).sum(dim=0) + pairs.diagonal() + 2 * pairs.triu(1).sum(dim=1)
                total += (product(rest) * rest).sum()
                total[:-1] += each.flip(0).cumsum(0).flip(0)
        return sums


def absolute_tails(plan: Plan, runs: RunStore, basis: StateBasis) -> Tensor:
    """As `StateBasis.tails`, for the difference quotients of `plan`."""
    sums = torch.stack([r for _, r in sorted(runs.gather(_Errors(plan, basis)).results.items())]).sum(dim=0)
    squares = sums.clamp_min(0) / sum(len(header.t) for header in plan.headers)
    bounds = pointwise_constant(plan.headers) * (squares + 1e-15 * squares.amax(dim=1, keepdim=True))
    return torch.cat([squares[_NORMS.index(plan.options.product), None], bounds]).sqrt()
