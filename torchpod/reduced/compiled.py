"""A reduced model as the compiled backend sees it: copies of its buffers, which the kernels have laid out."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..arguments import as_array
from ..kernels.enthalpy import WithEnthalpy
from ..kernels.layout import COEFFICIENTS, Block, BoundLayout, Layout, Motion, Operators
from ..kernels.networks.binding import WithRoutines
from ..kernels.networks.routine import Routine
from ..kernels.pointers import Floats
from ..signals import Signal
from .equations import Equations, check_shapes
from .parameters import knot_columns
from .structure import points_of
from .user_code import WEIGHTS


class CompiledModel:
    def __init__(self, equations: Equations, arrays: Mapping[str, Tensor]) -> None:
        structure = equations.structure
        try:
            check_shapes(structure, arrays, whole=False)
        except ValueError as error:
            raise ValueError(f"A buffer of the model was replaced: {error}. Keep its shape.") from None
        self.equations, self.names = (
            equations,
            [*equations.matrices, *map(points_of, equations.rate_sections)],
        )
        views = self._views(arrays)
        self.shapes, self.contents = (
            [view.shape for view in views],
            [bytearray(view.tobytes()) for view in views],
        )
        self.seen: tuple[object, list[Tensor], list[np.ndarray]] = None, [], []
        copies = {name: view.astype(np.float64) for name, view in zip(self.names, views, strict=True)}
        fields: dict[str, Any] = {}
        for operator in equations.operators:
            fields |= operator.for_kernels(copies, equations.sections[operator.section])
        theta = self._blocks([name for name in COEFFICIENTS if name in equations.sections], copies)
        terms = self._blocks(["terms"], copies)
        self.layout = Layout(Operators(**fields), theta, terms, len(structure.parameters), structure.columns)

    def _views(self, arrays: Mapping[str, Tensor]) -> list[np.ndarray]:
        return [arrays[name].numpy(force=True) for name in self.names]

    def matches(self, arrays: Mapping[str, Tensor]) -> bool:
        """Bytes are compared: version counters miss fused optimisers, `.data`, NumPy views and inference tensors."""
        tensors, (places, _, views) = list(map(arrays.__getitem__, self.names)), self.seen
        now = [
            *map(id, tensors),
            *map(Tensor.data_ptr, tensors),
            *map(Tensor.stride, tensors),
            *map(Tensor.size, tensors),
        ]
        if now != places:  # a view is void once its tensor has moved, as to shared memory
            views = self._views(arrays)
            if self.shapes != [view.shape for view in views]:
                return False
            self.seen = now, tensors, views  # the tensors are held, so that no other can take their identity
        return self.contents == list(map(np.ascontiguousarray, views))

    def _blocks(self, names: Sequence[str], copies: Mapping[str, Floats]) -> list[Block]:
        blocks = []
        for name in names:
            section, x = self.equations.sections[name], copies[points_of(name)]
            for block, program in zip(section.blocks, section.programs, strict=True):
                slopes = functools.partial(section.slopes, block)
                blocks.append(
                    Block(program, slopes, x[: block.count], len(block.species), not block.formulas)
                )
                x = x[block.count :]
        return blocks

    def motion(self, signals: Mapping[str, Signal], lift_shift: Tensor | None) -> Motion:
        names, sections = self.equations.structure.parameters, self.equations.sections
        table = [
            (
                names.index(name),
                signals[name].kind == "step",
                place.start - len(names),
                place.stop - place.start,
            )
            for name, place in knot_columns(names, signals).items()
        ]
        linear, theta = sections["linear"], [sections[name] for name in COEFFICIENTS if name in sections]
        moving = [
            linear.depends_on_time(signals, k)
            for k, block in enumerate(linear.blocks)
            for _ in range(block.outputs * block.count)
        ]
        return Motion(
            np.array(table, dtype=np.int64),
            np.concatenate([np.zeros(0), *(as_array(signal.times) for signal in signals.values())]),
            any(section.depends_on_time(signals) for section in theta),
            any(section.depends_on_time() for section in theta),
            np.flatnonzero(moving),
            None if lift_shift is None else as_array(lift_shift),
        )


class Compiled(NamedTuple):
    """The model with the signals of one solve."""

    model: CompiledModel
    arrays: Mapping[str, Tensor]
    motion: Motion | None
    routines: Mapping[str, Routine]
    content: "Compiled | None" = None  # whose rate is the enthalpy, if the backend integrates one

    def bind(self, parameters: Floats) -> BoundLayout | WithRoutines | WithEnthalpy:
        bound = BoundLayout(self.model.layout, parameters, self.motion)
        rate = WithRoutines(bound, self.routines, as_array(self.arrays[WEIGHTS])) if self.routines else bound
        if self.content is None:
            return rate
        content = BoundLayout(self.content.model.layout, parameters, self.content.motion)
        return WithEnthalpy(
            rate, content, as_array(self.arrays["mass"]), self.model.equations.structure.runs.size
        )

    def is_current(self) -> bool:
        return self.model.matches(self.arrays)
