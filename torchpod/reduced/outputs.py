"""Outputs of a reduced model, as one matrix on z: the lift's coefficients followed by those of the modes."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..precision import full_precision
from ..problems.grid import Grid
from ..problems.outputs import Outputs, on_nodes, species_index

_CHUNK = 2**22  # values at nodes that are held at a time in the search for an extreme
_KEPT = 16  # sets of outputs whose matrices a model keeps


@dataclass(frozen=True, eq=False)
class OutputMatrix:
    """Output k is the one entry of `z @ blocks[k].T`, or the greatest or least, as `kinds[k]` says."""

    names: tuple[str, ...]
    kinds: tuple[str, ...]
    blocks: tuple[Tensor, ...]  # each (rows, entries)

    def active_rows(self, z: Tensor) -> list[Tensor]:
        """For each output, the row that gives its value at `z`, and so its gradient. They broadcast against `z`."""
        return [
            block[0] if len(block) == 1 else _extreme_row(block, z.detach(), kind)
            for block, kind in zip(self.blocks, self.kinds, strict=True)
        ]

    def __call__(self, z: Tensor) -> dict[str, Tensor]:
        """`(...)` for each name, of `(..., entries)`."""
        with full_precision(z.device):
            rows = zip(self.names, self.active_rows(z), strict=True)
            return {name: z @ row if row.ndim == 1 else (z * row).sum(dim=-1) for name, row in rows}


def _extreme_row(block: Tensor, z: Tensor, kind: str) -> Tensor:
    flat = z.reshape(-1, z.shape[-1]) * (1 if kind == "max" else -1)
    found = [(part @ block.detach().T).argmax(dim=1) for part in flat.split(max(1, _CHUNK // len(block)))]
    return block.index_select(0, torch.cat(found)).view(z.shape)


def output_matrix(
    outputs: Outputs, species: Sequence[str], basis: Tensor, means: Tensor, grid: Grid | None
) -> OutputMatrix:
    blocks = []
    for name, output in outputs.items():
        if output.kind == "mean" and output.over is None and output.at is None and output.weights is None:
            blocks.append(means[:, species_index(name, output, species)][None])
        else:
            functional = on_nodes(name, output, species, basis.shape[-1], grid, needs_full_model)
            blocks.append(functional.rows(basis.double()).T.to(basis.dtype).contiguous())
    return OutputMatrix(tuple(outputs), tuple(output.kind for output in outputs.values()), tuple(blocks))


def kept_names(asked: Outputs, kept: Outputs) -> dict[str, str]:
    """For each output that is `asked` for, its name among those that a model has `kept`."""
    names = {}
    for name, output in asked.items():
        if (own := next((own for own in kept if kept[own] == output), None)) is None:
            raise ValueError(
                f"outputs[{name!r}] = {output!r} is not among rom.outputs, {list(kept)}, so it has no estimate. "
                "Give it to tp.greedy(..., outputs=...)."
            )
        names[name] = own
    return names


def needs_full_model() -> np.ndarray:
    raise ValueError(
        "a reduced model has the mean over the whole domain of its own solutions only. Use fom.measure."
    )


class KeptMatrices:
    """They cost as much as the mesh to make, and are kept while the basis stays the same. A copy keeps none."""

    def __init__(self) -> None:
        self._kept: OrderedDict[object, tuple[Tensor, int, OutputMatrix]] = OrderedDict()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return KeptMatrices, ()

    def get(
        self, outputs: Outputs, species: Sequence[str], basis: Tensor, means: Tensor, grid: Grid | None
    ) -> OutputMatrix:
        if any(x.requires_grad or torch._C._functorch.is_functorch_wrapped_tensor(x) for x in (basis, means)):
            return output_matrix(outputs, species, basis, means, grid)
        key, version = tuple(outputs.items()), 0 if basis.is_inference() else basis._version
        found = self._kept.pop(key, None)
        if found is None or found[0] is not basis or found[1] != version:
            # What is kept must not be shaped by the modes of its first caller.
            with torch.inference_mode(False), torch._C._DisableFuncTorch(), full_precision(basis.device):
                found = basis, version, output_matrix(outputs, species, basis, means, grid)
        self._kept[key] = found
        while len(self._kept) > _KEPT:
            self._kept.popitem(last=False)
        return found[2]
