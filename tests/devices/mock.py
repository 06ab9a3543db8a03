"""A second device for a machine without one. Its tensors hold CPU data, and keep CUDA's rules of placement.

Torch cannot forget a device, so `install` belongs in a process of its own. After it, "mock" is a device's name.
"""

import functools

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

NAME = "mock"
_CPU = torch.device("cpu")
AVAILABLE = hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend")
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}  # whose indices may be on the CPU


@functools.cache
def _device():
    return torch.device(NAME, 0)


class Placed(torch.Tensor):
    """A tensor on the mock device."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        dense = held.layout == torch.strided
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()} if dense else {}
        placed = cls._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device=_device(), **layout)
        placed.held = held
        return placed

    @property
    def layout(self):
        return self.held.layout

    def __repr__(self):
        return f"Placed({self.held})"

    def __reduce_ex__(self, protocol):
        return Placed, (self.held,)

    def __deepcopy__(self, memo):
        return self.detach().clone().requires_grad_(self.requires_grad)

    def __getitem__(self, index):
        return super().__getitem__(_as_tensors(index))

    def __setitem__(self, index, value):
        value = torch.tensor(value, dtype=self.dtype) if isinstance(value, int | float) else value
        super().__setitem__(_as_tensors(index), value)

    def new_tensor(self, values, dtype=None):
        return torch.tensor(values, dtype=dtype or self.dtype).to(NAME)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {NAME}:0 device type tensor to numpy")
        return self.detach().cpu().numpy(force=True)

    def to_dense(self):
        return self if self.layout == torch.strided else Placed(self.held.to_dense())

    def tolist(self):
        return self.detach().cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        return _dispatch(operator, args, kwargs or {})


def _is_mock(device):
    return device is not None and torch.device(device).type == NAME


def _check_placement(operator, args, tensors):
    """Only a copy, an index, and a number in an elementwise operation may come from the CPU."""
    name = operator.overloadpacket.__name__
    if name == "copy_":
        return
    strays = [x for x in tensors if not isinstance(x, Placed)]
    if name in _INDEXING:
        strays = [x for x in strays if not any(x is index for index in args[1])]
    if (name in _INDEXING or name in ("fill_", "masked_fill", "masked_fill_")) and isinstance(
        args[0], Placed
    ):
        strays = [x for x in strays if x.ndim]
    elif torch.Tag.pointwise in operator.tags or name in ("floor_divide", "add_", "sub_", "mul_", "div_"):
        strays = [x for x in strays if x.ndim or (operator._schema.is_mutable and x is args[0])]
    if strays:
        raise RuntimeError(
            f"{operator}: expected all tensors to be on the same device, but found {NAME}:0 and cpu"
        )


def _on_cpu(value, found):
    """Adds the tensors in `value` to `found`."""
    if isinstance(value, torch.Tensor):
        found.append(value)
        return value.held if type(value) is Placed else value
    if isinstance(value, list | tuple):
        return [_on_cpu(entry, found) for entry in value]
    return _CPU if isinstance(value, torch.device) else value


def _dispatch(operator, args, kwargs):
    tensors, target = [], kwargs.get("device")
    given, named = _on_cpu(args, tensors), {name: _on_cpu(value, tensors) for name, value in kwargs.items()}
    placed = {id(x.held): x for x in tensors if type(x) is Placed}
    if not placed and not _is_mock(target):
        return operator(*args, **kwargs)
    if placed and any(type(x) is not Placed for x in tensors):
        _check_placement(operator, args, tensors)
    if operator is torch.ops.aten._to_copy.default:
        named.pop("layout", None)  # C++ takes every `Placed` for dense
    result = operator(*given, **named)
    if operator is torch.ops.aten.copy_.default:
        return args[0]
    return result if target is not None and not _is_mock(target) else _on_mock(result, placed)


def _on_mock(value, placed):
    """An argument that an operator gives back stays the tensor that it was."""
    if isinstance(value, list | tuple):
        return type(value)(_on_mock(entry, placed) for entry in value)
    if not isinstance(value, torch.Tensor):
        return value
    if id(value) not in placed:
        return Placed(value.resolve_conj().resolve_neg() if value.is_conj() or value.is_neg() else value)
    written = placed[id(value)]
    if value.layout == torch.strided and (written.shape, written.stride()) != (value.shape, value.stride()):
        with torch.utils._mode_utils.no_dispatch():
            written.as_strided_(value.shape, value.stride(), value.storage_offset())
    return written


class _Operators(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing is compiled here, and hiding each call from the compiler takes time

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        return _dispatch(operator, args, kwargs or {})


def _made_on_cpu(function):
    """Torch makes tensors from Python's values below the dispatcher, so they are made on the CPU and moved."""

    def make(*args, **kwargs):
        if not _is_mock(kwargs.get("device")):
            return function(*args, **kwargs)
        if function.__name__ == "as_tensor" and isinstance(args[0], torch.Tensor):
            return args[0].to(NAME, kwargs.get("dtype"))
        wanted = kwargs.pop("requires_grad", False)
        return Placed(function(*_on_cpu(args, []), **kwargs | {"device": "cpu"})).requires_grad_(wanted)

    return make


def _as_tensors(index):
    parts = index if isinstance(index, tuple) else (index,)
    return tuple(torch.tensor(part) if isinstance(part, list | np.ndarray) else part for part in parts)


def install():
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(NAME)
    getattr(torch, NAME).get_amp_supported_dtype = lambda: [torch.float16]
    torch.autograd.set_multithreading_enabled(False)
    _Operators().__enter__()
    for name in ("tensor", "as_tensor", "sparse_csr_tensor"):
        setattr(torch, name, _made_on_cpu(getattr(torch, name)))
