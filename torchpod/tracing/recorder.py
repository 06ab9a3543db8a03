"""Sees each operation of torch's dispatcher, and keeps those through which a result depends on the inputs.

Tensors are told apart by their storage, so views need no record and writes through them are seen. All that does
not depend on the inputs, such as a parametrization of the weights, runs in torch as ever, and enters as a
captured tensor with its own gradient.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.overrides import enable_reentrant_dispatch
from torch.utils._python_dispatch import TorchDispatchMode

from ..arguments import unwrapped
from .stand_ins import StandIns
from .trace import Argument, Captured, Known, NotLowerable, Step, Traced, tensors_in

_SHAPE_ONLY = {f"{name}_like" for name in ("empty", "zeros", "ones", "full")} | {
    f"new_{name}" for name in ("empty", "empty_strided", "zeros", "ones", "full")
}
# No value counts, so the results of these are left blank. On a batch they would take most of a recording.
_DEAR = {
    getattr(torch.ops.aten, name).default
    for name in ("linear", "tanh", "sigmoid", "relu", "silu", "gelu", "softplus", "sin")
}
_alias = torch.ops.aten._unsafe_view.default
READS = "reads the value of a tensor in Python ({}), as a branch on the state, t or mu does"
_READS_UNKNOWN = "reads the value of a tensor that a vmap or a graph does not know ({})"


class _Facts(NamedTuple):
    view: bool
    random: bool
    shape_only: bool
    dear: bool
    written: tuple[tuple[int, str], ...]  # the places and names of the arguments that it changes


@functools.cache
def _facts(operation: OpOverload) -> _Facts:
    name, arguments = operation.overloadpacket.__name__, operation._schema.arguments
    view = (
        operation.is_view
        or torch.Tag.inplace_view in operation.tags
        or name.startswith(("_unsafe_view", "unsafe_"))
    )
    return _Facts(
        view and name != "lift_fresh" and operation is not torch.ops.aten.view.dtype,
        torch.Tag.nondeterministic_seeded in operation.tags,
        name in _SHAPE_ONLY,
        operation in _DEAR,
        tuple((i, a.name) for i, a in enumerate(arguments) if a.alias_info and a.alias_info.is_write),
    )


def _blank(operation: OpOverload, args: Sequence[Argument]) -> Tensor | None:
    """A tensor like the result of a dear operation, unless its arguments are unusual or wrong."""
    x, *others = args
    if not x.is_floating_point() or torch.is_autocast_enabled("cpu"):
        return None
    if operation is not torch.ops.aten.linear.default:
        return torch.empty_like(x) if x.is_contiguous() else None
    rows, columns = others[0].shape
    for other, shape in zip(others, ((rows, columns), (rows,)), strict=False):
        if other is not None and (other.dtype != x.dtype or other.shape != shape):
            return None
    return x.new_empty((*x.shape[:-1], rows)) if x.shape[-1:] == (columns,) else None


class Recorder(TorchDispatchMode):
    def __init__(self, gradients: bool, stand_ins: StandIns | None) -> None:
        super().__init__()
        self.gradients, self.stand_ins = gradients, stand_ins
        self.steps: list[Step] = []
        self.traced: dict[torch.UntypedStorage, tuple[int, Tensor]] = {}  # its number, its first tensor
        self.temporary: set[torch.UntypedStorage] = set()  # made in this call, and not yet captured
        self.captured: dict[int, tuple[Captured, Tensor]] = {}
        self.without_gradient: dict[int, Tensor] = {}  # results of operations under no_grad
        self.cut_off: set[torch.UntypedStorage] = set()  # computed from tensors without gradients alone
        self.refusal: str | None = None  # kept, since the code may catch the exception

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or else torch imports its compiler, which takes a second

    def refuse(self, reason: str) -> NotLowerable:
        self.refusal = self.refusal or reason
        return NotLowerable(reason)

    def depends(self, values: Iterable[Argument]) -> bool:
        return True in [unwrapped(tensor).untyped_storage() in self.traced for tensor in tensors_in(values)]

    def check_known(self, values: Sequence[Argument], reader: object) -> None:
        if self.stand_ins is not None and self.stand_ins.are_unknown(values):
            raise self.refuse(_READS_UNKNOWN.format(reader))

    def check_transformable(self) -> None:
        if self.stand_ins is not None and self.stand_ins.pairs and not torch._C._is_fwd_grad_enabled():
            raise self.refuse(
                "has a torch.autograd.Function of its own, and weights that are being transformed"
            )

    def view(self, tensor: Tensor, detached: bool = False) -> Traced:
        number, _ = self.traced.setdefault(tensor.untyped_storage(), (len(self.traced), tensor))
        return Traced(
            number, tuple(tensor.shape), tensor.stride(), int(tensor.storage_offset()), tensor.dtype, detached
        )

    def describe(self, value: Argument) -> Hashable:
        if not isinstance(value, Tensor):
            return tuple(map(self.describe, value)) if isinstance(value, list | tuple) else value
        storage = value.untyped_storage()
        if storage in self.traced:
            if value.requires_grad and storage in self.cut_off:
                raise self.refuse("has a backward pass of its own, as TorchScript has once it is optimised")
            connected = value.requires_grad and id(value) not in self.without_gradient
            return self.view(value, self.gradients and value.is_floating_point() and not connected)
        if value.is_complex() or not value.is_cpu:
            raise self.refuse(f"uses a tensor of {value.dtype} on {value.device}")
        if type(value).__torch_dispatch__ is not Tensor.__torch_dispatch__:
            raise self.refuse(f"uses a {type(value).__name__}, which has operations of its own")
        self.temporary.discard(storage)
        shape = tuple(value.shape)
        if not value.is_floating_point():
            if self.stand_ins is None or not self.stand_ins.are_unknown([value]):
                return Known(value.dtype, shape, tuple(value.flatten().tolist()))
            whole, value = value, value.double()  # it can serve as a mask or a factor, but not as an index
            self.stand_ins.note(torch.ops.aten._to_copy.default, [whole], {"dtype": torch.float64}, value)
        if id(value) not in self.captured:
            distinct = tuple(
                size if stride else min(size, 1) for size, stride in zip(shape, value.stride(), strict=True)
            )
            trainable = self.gradients and value.requires_grad
            self.captured[id(value)] = Captured(len(self.captured), shape, distinct, trainable), value
        return self.captured[id(value)][0]

    def before_writing(self, operation: OpOverload, target: Tensor, dependent: bool) -> None:
        storage = target.untyped_storage()
        if storage in self.traced:
            if not target.requires_grad and self.traced[storage][1].requires_grad:  # as through .data
                raise self.refuse(f"changes a tensor behind autograd's back ({operation})")
        elif storage not in self.temporary:
            raise self.refuse(f"changes a buffer or another captured tensor in place ({operation})")
        elif dependent:  # as in out = zeros(...); out[0] = f(u), where the other entries live on
            whole = target if target._base is None else target._base
            with enable_reentrant_dispatch():
                before = whole.clone()
                if self.stand_ins is not None:
                    self.stand_ins.note(torch.ops.aten.clone.default, [whole], {}, before)
            self.steps.append(
                Step(torch.ops.aten.clone.default, (self.describe(before),), (), (self.view(whole),))
            )

    def __torch_dispatch__(
        self,
        operation: OpOverload,
        types: object,
        args: Sequence[Argument] = (),
        kwargs: dict[str, Argument] | None = None,
    ) -> Argument:
        with torch._C.DisableTorchFunction():  # TorchScript comes here with the guard still in force
            return self.dispatch(operation, args, kwargs or {})

    def dispatch(
        self, operation: OpOverload, args: Sequence[Argument], kwargs: dict[str, Argument]
    ) -> Argument:
        facts = _facts(operation)
        self.check_transformable()
        if facts.view:
            result = operation(*args, **kwargs)
            if self.stand_ins is not None and not self.depends(args):
                self.stand_ins.note(operation, args, kwargs, result)
            return self.noted(result)
        if facts.random:
            refusal = self.refuse(f"draws random numbers ({operation}), as dropout does in training mode")
            if not isinstance(args[0], torch.nn.Parameter):  # a lazy module must finish its first weights
                raise refusal
        dependent = not facts.shape_only and self.depends((*args, *kwargs.values()))
        for place, name in facts.written:
            for target in tensors_in([args[place] if place < len(args) else kwargs.get(name)]):
                self.before_writing(operation, target, dependent)
        if not dependent:
            result = operation(*args, **kwargs)
            self.temporary.update(tensor.untyped_storage() for tensor in tensors_in([result]))
            if self.stand_ins is not None:
                self.note_constant(operation, args, kwargs, result)
            return result
        return self.step(operation, args, kwargs)

    def step(
        self,
        operation: OpOverload,
        args: Sequence[Argument],
        kwargs: dict[str, Argument],
        run: Callable[..., Argument] | None = None,
    ) -> Argument:
        """`run` is the function that the code has called, if this comes before autograd and the dispatcher."""
        arguments = tuple(map(self.describe, args))
        options = tuple([(name, self.describe(value)) for name, value in kwargs.items()]) if kwargs else ()
        tracked = True in [x.requires_grad for x in tensors_in((*args, *kwargs.values()))]
        facts = _facts(operation)
        result = _blank(operation, args) if facts.dear else None
        if result is None:
            result = (run or operation)(*args, **kwargs)
        elif (
            run and tracked and torch.is_grad_enabled()
        ):  # no leaf and no view, so that the code may write to it
            result = _alias(result.requires_grad_(), result.shape)
        outputs = tensors_in([result])
        results = tuple(map(self.view, outputs))
        if not results:
            raise self.refuse(READS.format(operation))
        self.steps.append(Step(operation, arguments, options, results))
        if self.gradients and not tracked:
            if not facts.written:
                self.cut_off.update(x.untyped_storage() for x in outputs)
        elif self.cut_off:
            self.cut_off.difference_update(x.untyped_storage() for x in outputs)
        return self.noted(result)

    def note_constant(
        self, operation: OpOverload, args: Sequence[Argument], kwargs: dict[str, Argument], result: Argument
    ) -> None:
        assert self.stand_ins is not None
        if not tensors_in([result]):
            self.check_known(args, operation)
        elif _facts(operation).shape_only and self.depends(args):  # what it copies the shape of is not kept
            self.stand_ins.note(torch.ops.aten.lift_fresh.default, [result], {}, result)
        else:
            self.stand_ins.note(operation, args, kwargs, result)

    def noted(self, result: Argument) -> Argument:
        if self.gradients and not torch.is_grad_enabled():
            self.without_gradient.update((id(tensor), tensor) for tensor in tensors_in([result]))
        return result
