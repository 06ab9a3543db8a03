"""Diffusion, advection and all else that is linear in the state: sum_q theta[q] z @ linear[q]."""

from __future__ import annotations  # torch.compile in torch 2.6 cannot trace those of inner functions

import torch
from torch import Tensor

from ...formulas import graph
from ...formulas.graph import Value
from ..parameters import Columns
from .base import Inputs, Operator, SignCheck, Summand, Symbols, plus, plus_product

_FEW = 12  # matrices. A product with each member's own costs about as much as so many with common ones.


class Linear(Operator):
    section = "linear"
    sign_check = SignCheck(
        "diffusion",
        True,
        "a diffusion comes out as {:g}. It cannot be negative, and neither can a minor of its matrix.",
    )

    def bind(self, inputs: Inputs) -> Summand:
        linear = inputs.arrays["linear"]
        stacked = linear.flatten(0, 1)
        many = len(linear) > _FEW and not inputs.sections["linear"].depends_on_time(inputs.signals)

        def summed(theta: Tensor) -> Tensor:
            """One matrix for each member. For a batch with few coefficients, it is cheaper to weigh copies of z."""
            return torch.tensordot(theta, linear, 1) if theta.ndim == 1 or many else theta[..., None]

        matrix = inputs.coefficients("linear", summed)

        def add(total: Tensor | None, t: Tensor, columns: Columns, z: Tensor) -> Tensor:
            weights = matrix(t, columns)
            if weights.ndim == 2:
                return plus_product(total, z, weights)
            if many:  # unlike a product with @, this makes no copy of the matrices for further axes of z
                return plus(total, torch.einsum("...i,...ij->...j", z, weights))
            return plus_product(total, (weights * z.unsqueeze(-2)).flatten(-2), stacked)

        return add

    def as_graph(self, symbols: Symbols, z: Value) -> Value:
        return graph.bilinear(symbols.values("linear"), z, symbols.arrays["linear"])
