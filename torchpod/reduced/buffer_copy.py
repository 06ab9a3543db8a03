"""A copy of the buffers that the compiled kernels use, which tells when the model has moved on from it."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from .model import ReducedModel

OPERATORS = ("linear", "forcing", "gather", "scatter")


def kernel_buffers(rom: "ReducedModel") -> list[Any]:
    """The operators, the tensors, then the points. Every solve asks, and a module's own look-up is slow."""
    own, modules = rom._buffers | rom._parameters, rom._modules
    sections = [modules["terms"], modules["lift"], *modules["coefficients"]._modules.values()]  # type: ignore[union-attr]
    names = [*OPERATORS, *(f"tensor_{k}" for k in range(len(rom._structure.degrees)))]
    return [own[name] for name in names] + [section._buffers["x"] for section in sections]  # type: ignore[union-attr]


class BufferCopy:
    """Bytes are compared, which costs about as much as one evaluation of the rate.

    A tensor's version counter would miss fused optimisers, `.data`, NumPy views and inference tensors.
    """

    def __init__(self, rom: "ReducedModel") -> None:
        self.buffers = kernel_buffers(rom)  # held, so that no new buffer can take an old one's identity
        self.places = [(id(buffer), buffer.data_ptr()) for buffer in self.buffers]
        self.views = [buffer.detach().numpy() for buffer in self.buffers]
        self.contents = [bytearray(view.tobytes()) for view in self.views]
        self.tensors = len(rom._structure.degrees)

    def matches(self, rom: "ReducedModel") -> bool:
        # The places come first: a view is void once its buffer has moved, as to shared memory.
        if self.places != [(id(buffer), buffer.data_ptr()) for buffer in kernel_buffers(rom)]:
            return False
        return self.contents == [np.ascontiguousarray(view) for view in self.views]

    def operators(self) -> dict[str, np.ndarray]:
        """As they were when copied. The tensors are further rows of `scatter`."""
        linear, forcing, gather, *scatters = (
            np.frombuffer(self.contents[k], view.dtype).reshape(view.shape)
            for k, view in enumerate(self.views[: len(OPERATORS) + self.tensors])
        )
        return dict(zip(OPERATORS, (linear, forcing, gather, np.concatenate(scatters)), strict=True))
