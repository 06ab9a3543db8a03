"""Runs torch code once, and gives its trace."""

import functools
import sys
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.overrides import TorchFunctionMode

from .recorder import READS, Recorder
from .stand_ins import StandIns
from .trace import Argument, NotLowerable, Trace

READERS = {  # of a tensor's values into Python, which may pass no operation
    getattr(Tensor, name)
    for name in (
        *("item", "tolist", "numpy", "data_ptr", "untyped_storage", "apply_", "__array__", "__dlpack__"),
        *("__bool__", "__float__", "__int__", "__index__", "__repr__", "__format__", "__reduce_ex__"),
    )
}
_OWN_GRADIENTS = {torch.autograd.grad, Tensor.backward, Tensor.register_hook, Tensor.retain_grad}
_FROM_LISTS = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor, Tensor.new}

_aten = torch.ops.aten
# The commonest functions, whose operations are known. Asking the dispatcher would double the time for each.
_UNARY = {
    getattr(owner, name): getattr(_aten, name).default
    for name in ("tanh", "sigmoid", "relu", "sin", "exp", "neg")
    for owner in (torch, Tensor)
}
_BINARY = {getattr(Tensor, name): getattr(_aten, name).Tensor for name in ("add", "sub", "mul", "div")}
_BINARY[Tensor.__rsub__] = _aten.rsub.Tensor
_PLAIN = {Tensor, torch.nn.Parameter, float, int, type(None)}  # a subclass may have functions of its own


def _direct(function: Callable[..., Argument], args: Sequence[Argument]) -> OpOverload | None:
    if not _PLAIN.issuperset(map(type, args)):
        return None
    if function is torch.nn.functional.linear:  # one step, where torch would make up to four
        return _aten.linear.default if args[1].ndim == 2 else None
    return _UNARY.get(function) if len(args) == 1 else _BINARY.get(function) if len(args) == 2 else None


class _Guard(TorchFunctionMode):
    """Sees the ways out of torch that pass no operation."""

    def __init__(self, recorder: Recorder) -> None:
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
        transforms = torch._C._are_functorch_transforms_active()  # the code's own: any others are set aside
        if recorder.stand_ins is not None:
            if transforms:
                raise recorder.refuse("uses torch.func, within a solve that is itself transformed")
            args, kwargs = recorder.stand_ins.replace((args, kwargs))
            if function in READERS or function in _FROM_LISTS and not isinstance(args[-1], Tensor):
                recorder.check_known(args[-1:], function.__name__)
        operation = None if kwargs or transforms else _direct(function, args)
        if operation is not None and recorder.depends(args):
            recorder.check_transformable()
            with torch._C._DisableTorchDispatch():
                return recorder.step(operation, args, kwargs, function)
        if function in READERS and recorder.depends(args):
            raise recorder.refuse(READS.format(function.__name__))
        if function in _FROM_LISTS and recorder.depends(a for a in args if not isinstance(a, Tensor)):
            raise recorder.refuse(f"puts tensors in a list for {function.__name__}, not for torch.stack")
        if function in _OWN_GRADIENTS and recorder.depends(args):
            raise recorder.refuse(f"calls autograd itself ({function.__name__})")
        return function(*args, **kwargs)


@functools.cache
def _modes(with_compiler: bool) -> tuple[type[Recorder], type[_Guard]]:
    """Within a module that was given to `torch.compile`, the modes' own code must not be compiled."""
    if not with_compiler:
        return Recorder, _Guard

    class HiddenRecorder(Recorder):
        __torch_dispatch__ = torch.compiler.disable(Recorder.__torch_dispatch__)

    class HiddenGuard(_Guard):
        __torch_function__ = torch.compiler.disable(_Guard.__torch_function__)

    return HiddenRecorder, HiddenGuard


def record(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], stand_ins: StandIns | None = None
) -> tuple[Trace, list[Tensor]]:
    """The trace of `function(*inputs)`, and the tensors that it captures. The inputs are used up."""
    gradients = torch.is_grad_enabled()
    new_recorder, new_guard = _modes("torch._dynamo" in sys.modules)
    recorder = new_recorder(gradients, stand_ins)
    with torch.inference_mode(False), torch.set_grad_enabled(gradients):
        # What does not require a gradient later on was then detached.
        own = [(x.requires_grad_() if gradients else x).clone() for x in inputs]
        views = tuple(map(recorder.view, own))
        try:
            with torch.jit.optimized_execution(False), new_guard(recorder), recorder:
                result = function(*own)
            described = recorder.describe(result if stand_ins is None else stand_ins.replace(result))
        except Exception as error:  # if it is the code's own, it comes again in torch
            raise NotLowerable(recorder.refusal or f"raised {error!r}") from error
    if recorder.refusal:
        raise NotLowerable(recorder.refusal)
    for tensor in recorder.without_gradient.values():
        if tensor.grad_fn is not None and recorder.depends([tensor]):
            raise NotLowerable(f"has a backward pass or a backward hook of its own ({tensor.grad_fn.name()})")
    captured = [tensor for _, tensor in recorder.captured.values()]
    return Trace(views, tuple(recorder.steps), described), captured
