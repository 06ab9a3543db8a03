"""A graph's function in plain torch operations, for a batch.

A vector is `(members, width)` and a matrix `(members, rows, width)`. Constants lack the first axis.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ....arguments import for_reaction
from ....formulas.graph import Function, Node
from ....formulas.program import OPERATIONS
from ...user_code import Reaction, checked

# The operation, the register of its result, those of its operands, which of them get an axis of rows, and the shape.
_Step = tuple[str, int, tuple[int, ...], tuple[bool, ...], tuple[int, int]]


class InTorch(nn.Module):
    """Its buffers are the graph's constants. They follow from the model, and so are not saved."""

    def __init__(
        self, function: Function, parameters: Sequence[str], timed_reaction: bool, shaped: Sequence[str]
    ) -> None:
        super().__init__()
        self.shaped = tuple(shaped)
        self.names, self.timed_reaction, self.repeats = tuple(parameters), timed_reaction, function.repeats
        phases, same = function.phases()
        constants: dict[object, tuple[int, np.ndarray]] = {}
        places: dict[Node, int] = {}

        def stored(array: np.ndarray) -> int:
            """Constants count from the end of the registers."""
            return constants.setdefault(
                (array.shape, array.dtype, array.tobytes()), (~len(constants), array)
            )[0]

        def place(node: Node) -> int:
            if node.op == "constant":
                return stored(node.data[0][0] if node.shape[0] == 1 else node.data[0])
            return places.setdefault(same.get(node, node), len(places))

        def as_step(node: Node) -> _Step:
            has_rows = node.op == "matmul" or (node.shape[0] > 1 and node.op not in ("reshape", "take"))
            rises = [(has_rows or node.op == "inverse") and x.shape[0] == 1 for x in node.operands]
            data = list(node.data)
            if node.op == "product":
                data = [data[0], *([data[1][0] if len(data[1]) == 1 else data[1]] if data[1].any() else [])]
            operands = (*map(place, node.operands), *map(stored, data))
            return node.op, place(node), operands, tuple(rises), node.shape

        self.inputs = tuple(place(value.node) for value in function.inputs)
        self.phases = tuple(tuple(map(as_step, nodes)) for nodes in phases)
        self.carried = tuple(tuple(place(value.node) for value in entry) for entry in function.carried)
        self.results = tuple((place(value.node), value.rows > 1) for value in function.results)
        self.registers, self.constants = len(places), tuple(f"constant_{k}" for k in range(len(constants)))
        for name, (_, array) in zip(self.constants, constants.values(), strict=True):
            self.register_buffer(name, torch.from_numpy(np.array(array, order="C")), persistent=False)

    def forward(self, inputs: Sequence[Tensor], reaction: Reaction | None = None) -> list[Tensor]:
        members = inputs[0].shape[0]
        values = [inputs[0]] * self.registers + [self._buffers[name] for name in self.constants[::-1]]
        found: list[Tensor] = values  # type: ignore[assignment]
        for register, x in zip(self.inputs, inputs, strict=True):
            found[register] = x
        self._run(self.phases[0], found, members, reaction)
        for count in range(self.repeats + 1):
            if count:
                self._run(self.phases[1], found, members, reaction)
            latest = [found[entry[2 if count else 1]] for entry in self.carried]
            for entry, x in zip(self.carried, latest, strict=True):
                found[entry[0]] = x
        self._run(self.phases[2], found, members, reaction)
        return [_for_all(found[register], members, 1 + has_rows) for register, has_rows in self.results]

    def _run(
        self, steps: Sequence[_Step], found: list[Tensor], members: int, reaction: Reaction | None
    ) -> None:
        for op, out, operands, rises, (rows, width) in steps:
            xs = [found[register] for register in operands]
            for k, rise in enumerate(rises):
                xs[k] = xs[k].unsqueeze(-2) if rise else xs[k]
            if op == "product":
                count = len(rises)
                x = xs[0] if count == 1 else _joined(xs[:count], members, rows)
                if len(xs) == count + 1:
                    result = x @ xs[count]
                else:
                    result = (
                        xs[-1].addmm(x, xs[count]) if x.ndim == 2 and rows == 1 else x @ xs[count] + xs[-1]
                    )
            elif op in ("matmul", "inverse"):
                result = xs[0] @ xs[1] if op == "matmul" else torch.linalg.inv_ex(xs[0])[0]
                result = result.squeeze(-2) if rows == 1 else result
            elif op == "take":
                result = xs[0].index_select(-1, xs[1])
            elif op == "join":
                result = _joined(xs, members, rows)
            elif op == "reshape":
                result = xs[0].reshape((members, width) if rows == 1 else (members, rows, width))
            elif op == "greatest":
                result = xs[0].amax(dim=-1, keepdim=True)
            elif op == "call":
                assert reaction is not None
                result = self._call(reaction, [_for_all(x, members, 1) for x in xs[:-1]], xs[-1])
            else:
                result = OPERATIONS[op](*xs)
            found[out] = result

    def _call(self, reaction: Reaction, given: Sequence[Tensor], points: Tensor) -> Tensor:
        """A reaction takes one time a call, and gets copies, since it may write to them."""

        def at_one_time(t: Tensor, u: Tensor, *mu: Tensor) -> Tensor:
            state = u.unflatten(-1, (-1, points.shape[0])).clone()
            named = {name: x.clone() for name, x in zip(self.names, mu, strict=True)}
            x, named = for_reaction(points, named, self.shaped)
            return checked(reaction(state, x, t.clone(), named), state, "reaction", "u").flatten(-2)

        t = given[0][:, 0]
        if self.timed_reaction and t.shape[0] > 1:
            return torch.func.vmap(at_one_time)(t, *(x[:, None] for x in given[1:]))[:, 0]
        return at_one_time(t[:1].sum(), *given[1:])


def _for_all(x: Tensor, members: int, axes: int) -> Tensor:
    return x if x.ndim > axes else x.expand(members, *x.shape)


def _joined(xs: Sequence[Tensor], members: int, rows: int) -> Tensor:
    if rows == 1:
        return torch.cat([_for_all(x, members, 1) for x in xs], dim=-1)
    return torch.cat([x.expand(members, rows, -1) for x in xs], dim=-1)
