"""A reduced model laid out for the compiled backend, and that backend as an autograd function."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..formulas.program import flatten
from ..integrate import batches
from ..integrate.settings import Report, Settings
from ..kernels import rate as kernels
from ..kernels.caching import callback
from ..kernels.integrators import interface
from ..kernels.loops import Loop, compile_loops
from ..kernels.pointers import WIDTH, packed, padded
from . import monomials
from .buffer_copy import BufferCopy, kernel_buffers
from .pointwise import Pointwise, symbolic
from .structure import Block, check_shapes, width

if TYPE_CHECKING:
    from .model import ReducedModel


def has_trainable_operators(rom: "ReducedModel") -> bool:
    return bool(rom._parameters) or any(buffer.requires_grad for buffer in kernel_buffers(rom))


def compiled(rom: "ReducedModel") -> "CompiledModel":
    """The model's compiled form, made anew if a buffer was replaced or written to."""
    if rom._compiled is None or not rom._compiled.copy.matches(rom):
        rom._compiled = CompiledModel(rom)
    return rom._compiled


class CompiledModel:
    """Padded float64 copies of the operators, and the record through which the kernels find them."""

    def __init__(self, rom: "ReducedModel") -> None:
        try:
            check_shapes(rom._structure, rom.state_dict())
        except ValueError as error:
            raise ValueError(f"A buffer of the model was replaced: {error}. Keep its shape.") from None
        self.copy, self.structure = BufferCopy(rom), rom._structure
        self.record, self.kept = np.zeros((), kernels.MODEL), {}  # type: ignore[var-annotated]
        self.address = self.record.ctypes.data
        sections: list[Any] = [rom.lift, *(rom.coefficients[name] for name in ("linear", "forcing", "scale"))]
        self.groups = [
            [block for section in group for block in section.blocks] for group in (sections, [rom.terms])
        ]
        degrees, operators = self.structure.degrees, self.copy.operators()
        entries, highest = rom.lift.width + rom.dimension, max(degrees, default=0)
        moving = kernels.MOVING_DATA if any(section.timed for section in sections) else kernels.STEADY
        self.set(
            size=rom.dimension,
            padded=padded(rom.dimension),
            parameters=len(self.structure.parameters),
            lifts=rom.lift.width,
            linears=len(rom.linear),
            forcings=len(rom.forcing),
            tensors=len(degrees),
            degree=highest,
            samples=rom.gather.shape[1],
            pointwise=rom.terms.width,
            channels=len(operators["scatter"]),
            timed=kernels.MOVING_OPERATOR if sections[1].timed else moving,
            theta_count=len(self.groups[0]),
            term_count=len(self.groups[1]),
            theta_x=_coordinates(sections),
            term_x=_coordinates([rom.terms]),
            theta_blocks=_table(self.groups[0]),
            term_blocks=_table(self.groups[1]),
            degrees=np.array(degrees, dtype=np.int64),
            counts=np.array(
                [[monomials.count(k, d) if d else 1 for k in range(entries + 1)] for d in range(highest + 1)]
            ),
            formulas=self.loops([_loops(sections), _loops([rom.terms])]),
            begin=callback(kernels.begin, interface.BEGIN),
            rate=callback(kernels.rate, interface.RATE),
            **{name: packed(operators[name]) for name in ("linear", "forcing", "gather")},
        )
        self.store_scatter(operators["scatter"])
        self.lay_out(entries, sum(monomials.count(entries, d) for d in range(1, highest + 1)))

    def set(self, **fields: Any) -> None:
        for name, value in fields.items():
            value = self.kept.setdefault(name, value)  # another thread may be using what it set first
            self.record[name] = value.ctypes.data if isinstance(value, np.ndarray) else value

    def store_scatter(self, scatter: np.ndarray) -> None:
        """A large operator drops its padding, to stay in the second-level cache."""
        if 8 * scatter.size < 400_000:
            self.set(scatter=packed(scatter), stride=self.kept["padded"])
        else:
            self.set(scatter=packed(np.append(scatter, np.zeros(WIDTH))), stride=scatter.shape[1])

    def loops(self, groups: list[list[Loop]]) -> int:
        return compile_loops(groups, len(self.structure.parameters), self.structure.dim)

    def lay_out(self, entries: int, products: int) -> None:
        m = self.kept
        slopes = [
            sum(b.outputs * b.count * (len(b.species) + m["parameters"]) for b in g) for g in self.groups
        ]
        # A product writes whole vectors, so theta has room for one more.
        paired = {
            "theta": width(tuple(self.groups[0])) + 8,
            "z": entries,
            "u": m["samples"],
            "g": m["channels"],
        }
        paired["monomials"] = products
        sizes = {
            "mu": m["parameters"],
            "now": 2,
            "matrix": entries * m["padded"],
            "bias": m["padded"],
            "offset": m["samples"],
            **paired,
        }
        sizes |= {f"{name}_bar": size for name, size in paired.items()}
        sizes |= {
            "theta_slopes": slopes[0],
            "term_slopes": slopes[1],
            "products": m["linears"] * padded(entries),
        }
        offsets = np.cumsum([0, *(padded(sizes[name]) for name in kernels.WORK)]).tolist()
        self.set(**dict(zip((*kernels.WORK, "work"), offsets, strict=True)))

    @functools.cached_property
    def differentiable(self) -> int:
        """The address, once the parts that only Jacobians and gradients need are there."""
        groups = [[self._slopes(block) for block in group] for group in self.groups]
        operators = self.copy.operators()
        linear = packed(operators["linear"].transpose(2, 0, 1))
        self.set(slopes=self.loops(groups), pull=callback(kernels.pull, interface.PULL), linear_t=linear)
        self.set(**{f"{name}_t": packed(operators[name].T) for name in ("forcing", "gather", "scatter")})
        return self.address

    def _slopes(self, block: Block) -> Loop:
        exprs, inputs = symbolic(block, self.structure)
        variables = (
            inputs[len(inputs) - len(block.species) :] + inputs[1 : 1 + len(self.structure.parameters)]
        )
        return flatten([expr.diff(v) for expr in exprs for v in variables], inputs), len(block.species)

    def system(self, derivatives: bool) -> int:
        return self.differentiable if derivatives else self.address


def _array(tensor: Tensor) -> np.ndarray:
    """A float64 array that Numba accepts: contiguous and writable."""
    array = (tensor if tensor.dtype == torch.float64 else tensor.double()).numpy(force=True)
    return array if array.flags.c_contiguous and array.flags.writeable else array.copy()


def _coordinates(sections: list[Pointwise]) -> np.ndarray:
    parts = [x for section in sections for x in section.x.split([b.count for b in section.blocks] or 1)]
    return np.concatenate([np.zeros(0), *(_array(x.T).ravel() for x in parts)])


def _table(blocks: list[Block]) -> np.ndarray:
    return np.array([[b.count, len(b.species), b.outputs] for b in blocks], dtype=np.int64).T.copy()


def _loops(sections: list[Pointwise]) -> list[Loop]:
    return [
        (program, len(b.species)) for s in sections for b, program in zip(s.blocks, s.programs, strict=True)
    ]


def integrate(
    rom: "ReducedModel",
    times: Tensor,
    starts: Tensor,
    mu: Tensor,
    settings: Settings,
    again: Callable[..., Tensor],
) -> tuple[Tensor, Report]:
    """`again(starts, mu)` solves in torch, for when a gradient is itself to be differentiated."""
    model = compiled(rom)
    traced = torch.is_grad_enabled() and (starts.requires_grad or mu.requires_grad)
    arrays = [_array(x).copy() if traced else _array(x) for x in (times, starts, mu)]
    out, recording = batches.integrate(model.system, arrays[0], arrays[1], arrays[2], settings, traced)
    if traced:
        return _Steps.apply(starts, mu, (rom, model, out, recording, again)), recording.report()
    return torch.from_numpy(out).to(starts.dtype), recording.report()


class _Steps(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, starts: Tensor, mu: Tensor, solved: Any) -> Tensor:
        context.rom, context.model, out, context.recording, context.again = solved
        context.save_for_backward(starts, mu)
        return torch.from_numpy(out).to(starts.dtype)

    @staticmethod
    def backward(context: Any, out_bar: Tensor) -> Any:
        inputs, needed = context.saved_tensors, context.needs_input_grad[:2]
        graph = torch.is_grad_enabled()
        if graph or not torch._C._has_storage(out_bar):  # create_graph, or a vmap of gradients
            if not context.model.copy.matches(context.rom):
                raise RuntimeError(
                    "The model has changed since this solve. Solve again, and differentiate that."
                )
            with torch.enable_grad():
                # Views, so that a start which depends on mu is not differentiated twice.
                inputs = [x.view_as(x) for x in inputs]
                wanted = [x for x, need in zip(inputs, needed, strict=True) if need]
                out = context.again(*inputs)
                found = iter(torch.autograd.grad(out, wanted, out_bar, create_graph=graph, allow_unused=True))
            return *(next(found) if need else None for need in needed), None
        bars = batches.differentiate(context.model.differentiable, context.recording, _array(out_bar))
        return *(torch.from_numpy(bar).to(x.dtype) for bar, x in zip(bars, inputs, strict=True)), None
