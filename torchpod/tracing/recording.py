"""Runs torch code once, and records the operations through which its result depends on its inputs.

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
from torch.overrides import TorchFunctionMode, enable_reentrant_dispatch
from torch.utils._python_dispatch import TorchDispatchMode

from .stand_ins import StandIns
from .trace import Argument, Captured, Known, NotLowerable, Step, Trace, Traced, tensors_in

_SHAPE_ONLY = {f"{name}_like" for name in ("empty", "zeros", "ones", "full")} | {
    f"new_{name}" for name in ("empty", "empty_strided", "zeros", "ones", "full")
}
_UNSEEN_READS = {
    getattr(Tensor, name)
    for name in (
        *("item", "tolist", "numpy", "data_ptr", "untyped_storage", "apply_", "__array__", "__dlpack__"),
        *("__bool__", "__float__", "__int__", "__index__", "__repr__", "__format__", "__reduce_ex__"),
    )
}
_OWN_GRADIENTS = {torch.autograd.grad, Tensor.backward, Tensor.register_hook, Tensor.retain_grad}
_FROM_LISTS = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor, Tensor.new}
_READS = "reads the value of a tensor in Python ({}), as a branch on the state, t or mu does"
_READS_UNKNOWN = "indexes or branches by a tensor whose values a vmap or a graph does not know ({})"


class _Facts(NamedTuple):
    view: bool
    random: bool
    shape_only: bool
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
        tuple((i, a.name) for i, a in enumerate(arguments) if a.alias_info and a.alias_info.is_write),
    )


class _Recorder(TorchDispatchMode):
    def __init__(self, gradients: bool, stand_ins: StandIns | None) -> None:
        super().__init__()
        self.gradients, self.stand_ins = gradients, stand_ins
        self.steps: list[Step] = []
        self.traced: dict[torch.UntypedStorage, tuple[int, Tensor]] = {}  # its number, its first tensor
        self.temporary: set[torch.UntypedStorage] = set()  # made in this call, and not yet captured
        self.captured: dict[int, tuple[Captured, Tensor]] = {}
        self.without_gradient: dict[int, Tensor] = {}  # results of operations under no_grad
        self.refusal: str | None = None  # kept, since the code may catch the exception

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or else torch imports its compiler, which takes a second

    def refuse(self, reason: str) -> NotLowerable:
        self.refusal = self.refusal or reason
        return NotLowerable(reason)

    def depends(self, values: Iterable[Argument]) -> bool:
        return any(tensor.untyped_storage() in self.traced for tensor in tensors_in(values))

    def check_known(self, values: Sequence[Argument], reader: object) -> None:
        if self.stand_ins is not None and self.stand_ins.are_unknown(values):
            raise self.refuse(_READS_UNKNOWN.format(reader))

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
            connected = value.requires_grad and id(value) not in self.without_gradient
            return self.view(value, self.gradients and value.is_floating_point() and not connected)
        if value.is_complex() or not value.is_cpu:
            raise self.refuse(f"uses a tensor of {value.dtype} on {value.device}")
        self.temporary.discard(storage)
        shape = tuple(value.shape)
        if not value.is_floating_point():
            self.check_known([value], value.dtype)
            return Known(value.dtype, shape, tuple(value.flatten().tolist()))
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
        facts, kwargs = _facts(operation), kwargs or {}
        if self.stand_ins is not None and self.stand_ins.pairs and not torch._C._is_fwd_grad_enabled():
            raise self.refuse(
                "has a torch.autograd.Function of its own, and weights that are being transformed"
            )
        if facts.view:
            result = operation(*args, **kwargs)
            if self.stand_ins is not None and not self.depends(args):
                self.stand_ins.note(operation, args, kwargs, result)
            return self.noted(result)
        if facts.random:
            raise self.refuse(f"draws random numbers ({operation}), as dropout does in training mode")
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
        arguments = tuple(map(self.describe, args))
        options = tuple((name, self.describe(value)) for name, value in kwargs.items())
        result = operation(*args, **kwargs)
        results = tuple(map(self.view, tensors_in([result])))
        if not results:
            raise self.refuse(_READS.format(operation))
        self.steps.append(Step(operation, arguments, options, results))
        return self.noted(result)

    def note_constant(
        self, operation: OpOverload, args: Sequence[Argument], kwargs: dict[str, Argument], result: Argument
    ) -> None:
        assert self.stand_ins is not None
        if not any(True for _ in tensors_in([result])):
            self.check_known(args, operation)
        elif _facts(operation).shape_only and self.depends(args):  # what it copies the shape of is not kept
            self.stand_ins.note(torch.ops.aten.lift_fresh.default, [result], {}, result)
        else:
            self.stand_ins.note(operation, args, kwargs, result)

    def noted(self, result: Argument) -> Argument:
        if self.gradients and not torch.is_grad_enabled():
            self.without_gradient.update((id(tensor), tensor) for tensor in tensors_in([result]))
        return result


class _Guard(TorchFunctionMode):
    """Sees the ways out of torch that pass no operation."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(
        self,
        function: Callable[..., Argument],
        types: object,
        args: Sequence[Argument] = (),
        kwargs: dict[str, Argument] | None = None,
    ) -> Argument:
        recorder, kwargs = self.recorder, kwargs or {}
        if recorder.stand_ins is not None:
            args, kwargs = recorder.stand_ins.replace((args, kwargs))
            if function in _UNSEEN_READS or function in _FROM_LISTS and not isinstance(args[-1], Tensor):
                recorder.check_known(args[-1:], function.__name__)
        if function is torch.nn.functional.linear and args:  # so that torch keeps the bias in the product
            args = (args[0].contiguous(), *args[1:])
        elif function in _UNSEEN_READS and recorder.depends(args):
            raise recorder.refuse(_READS.format(function.__name__))
        elif function in _FROM_LISTS and recorder.depends(a for a in args if not isinstance(a, Tensor)):
            raise recorder.refuse(f"puts tensors in a list for {function.__name__}, not for torch.stack")
        elif function in _OWN_GRADIENTS and recorder.depends(args):
            raise recorder.refuse(f"calls autograd itself ({function.__name__})")
        return function(*args, **kwargs)


def record(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], stand_ins: StandIns | None = None
) -> tuple[Trace, list[Tensor]]:
    """The trace of `function(*inputs)`, and the tensors that it captures. The inputs are used up."""
    gradients = torch.is_grad_enabled()
    recorder = _Recorder(gradients, stand_ins)
    with torch.inference_mode(False), torch.set_grad_enabled(gradients):
        # What does not require a gradient later on was then detached.
        own = [(x.requires_grad_() if gradients else x).clone() for x in inputs]
        views = tuple(map(recorder.view, own))
        try:
            with _Guard(recorder), recorder:
                result = function(*own)
            described = recorder.describe(result if stand_ins is None else stand_ins.replace(result))
        except Exception as error:  # if it is the code's own, it comes again in torch
            raise NotLowerable(recorder.refusal or f"raised {error!r}") from error
    if recorder.refusal:
        raise NotLowerable(recorder.refusal)
    for tensor in recorder.without_gradient.values():
        if tensor.grad_fn is not None and recorder.depends([tensor]):
            raise NotLowerable(f"has a backward pass or a backward hook of its own ({tensor.grad_fn.name()})")
    return Trace(views, tuple(recorder.steps), described), [
        tensor for _, tensor in recorder.captured.values()
    ]
