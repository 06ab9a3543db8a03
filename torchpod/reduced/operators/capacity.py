"""The mass matrix of a model whose capacity varies in space or with the parameters.

The operators hold the inverse of the plain mass matrix. What is left of the left-hand side is dz/dt @ C, where
C = sum_q theta[q] capacity[q] has the rows C_l of the lift and C_m of the modes.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ...formulas import graph
from ...formulas.graph import Value
from ...kernels.pointers import Floats
from ..sections import Section
from .base import Arrays, Inputs, Operator, SignCheck, Symbols


class Mass(NamedTuple):
    """Each is one matrix, or has the batch's axes first."""

    matrix: Tensor | None  # C_m. None stands for the identity, here and in the inverse
    inverse: Tensor | None  # W = C_m^-1, by which the right-hand side is multiplied
    lift_shift: Tensor  # S = C_l W


class Capacity(Operator):
    section, required = "capacity", False
    sign_check = SignCheck("capacity_check", False, "a capacity comes out as {:g}. It must be positive.")

    @property
    def file_version(self) -> int:
        return 2

    def bind(self, inputs: Inputs) -> None:
        """It stands on the left-hand side."""

    def as_graph(self, symbols: Symbols, z: Value) -> None:
        """Likewise."""

    def mass_as_graph(self, symbols: Symbols) -> tuple[Value, Value]:
        """W and S."""
        theta, capacity = symbols.values("capacity"), symbols.arrays["capacity"]
        lifts = capacity.shape[1] - capacity.shape[2]
        inverse = graph.inverse(graph.weighted_sum(theta, capacity[:, lifts:]))
        if not lifts:
            return inverse, graph.as_value(capacity[0, :0])
        return inverse, graph.weighted_sum(theta, capacity[:, :lifts]) @ inverse

    def mass(self, arrays: Arrays, theta: Tensor) -> Mass:
        """For its coefficients `(*batch, width)`."""
        capacity = arrays["capacity"]
        matrix = torch.tensordot(theta.double(), capacity.double(), 1)
        lifts, dtype = capacity.shape[1] - capacity.shape[2], capacity.dtype
        own = matrix[..., lifts:, :]
        inverse = torch.linalg.inv_ex(own)[0]
        return Mass(own.to(dtype), inverse.to(dtype), (matrix[..., :lifts, :] @ inverse).to(dtype))

    @staticmethod
    def check_steady(formulas: Section, signals: Collection[str]) -> None:
        for name in signals:
            if name in formulas.reads:
                raise ValueError(
                    f"mu[{name!r}] is a signal, but it stands in a capacity. A capacity cannot change in time: "
                    "give a number."
                )

    def for_kernels(self, arrays: Mapping[str, Floats], formulas: Section) -> dict[str, object]:
        varies = any(name in formulas.reads for name in formulas.parameters)
        return {"capacity": arrays["capacity"], "capacity_varies": varies}
