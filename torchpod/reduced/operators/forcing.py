"""Sources, fluxes and loads, which do not depend on the state: theta @ forcing."""

from __future__ import annotations  # torch.compile in torch 2.6 cannot trace those of inner functions

from ...formulas import graph
from ...formulas.graph import Value
from ...formulas.parsing import names_in
from .base import Inputs, Operator, Shapes, Summand, Symbols, plus


class Forcing(Operator):
    section = "forcing"

    @property
    def file_version(self) -> int:
        """The first release would differentiate a boundary value that jumps."""
        walls = [formula for block in self.blocks if block.rate for formula in block.formulas]
        return 2 if any({"heaviside", "sign"} & names_in(formula) for formula in walls) else 1

    def shapes(self, entries: int, modes: int) -> Shapes:
        return {"forcing": (self.width, modes)}

    def bind(self, inputs: Inputs) -> Summand:
        forcing = inputs.coefficients("forcing", lambda theta: theta @ inputs.arrays["forcing"])
        return lambda total, t, columns, z: plus(total, forcing(t, columns))

    def as_graph(self, symbols: Symbols, z: Value) -> Value:
        return graph.combined(symbols.values("forcing"), symbols.arrays["forcing"])
