"""Keeps autocast and TF32 out of the model's calls. Their rounding would swamp every tolerance."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator

import torch

_FULL = ("none", "ieee")
# The switches of torch 2.9 and later. cuDNN uses TF32 unless it is told not to.
_HAS_SWITCHES = hasattr(torch._C, "_get_fp32_precision_getter")
_PRODUCTS = (("cuda", "matmul"), ("mkldnn", "matmul")) * _HAS_SWITCHES
_CUDNN = (("cuda", "conv"), ("cuda", "rnn")) * _HAS_SWITCHES


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[object]:
    autocast = torch._C._is_any_autocast_enabled() and device.type != "meta"
    if torch.compiler.is_compiling() or not (_products.calls or _is_coarse(device)):
        return torch.autocast(device.type, enabled=False) if autocast else contextlib.nullcontext()
    return _products.exact(device, autocast)


def _is_coarse(device: torch.device) -> bool:
    on_gpu = device.type == "cuda"
    if not _HAS_SWITCHES:
        return torch.get_float32_matmul_precision() != "highest" or (
            on_gpu and torch.backends.cudnn.allow_tf32
        )
    for backend, operation in _PRODUCTS + _CUDNN if on_gpu else _PRODUCTS:
        if torch._C._get_fp32_precision_getter(backend, operation) not in _FULL:
            return True
    return False


def _switch_off(device: torch.device) -> Callable[[], None]:
    """Gives the function that undoes it. Torch refuses to read its older settings if the switches disagree."""
    on_gpu, products, cudnn = device.type == "cuda", "highest", False
    switches = {s: torch._C._get_fp32_precision_getter(*s) for s in _PRODUCTS + _CUDNN * on_gpu}
    with contextlib.suppress(RuntimeError):
        products = torch.get_float32_matmul_precision()
    with contextlib.suppress(RuntimeError):
        cudnn = on_gpu and torch.backends.cudnn.allow_tf32

    def put(coarse: bool) -> None:
        if products != "highest":
            torch.set_float32_matmul_precision(products if coarse else "highest")
        if cudnn:
            torch.backends.cudnn.allow_tf32 = coarse
        for switch, old in switches.items():
            wanted = old if coarse else "ieee"
            # One that followed its parent goes on doing so.
            torch._C._set_fp32_precision_setter(*switch, "none")
            if torch._C._get_fp32_precision_getter(*switch) != wanted:
                torch._C._set_fp32_precision_setter(*switch, wanted)

    put(coarse=False)
    return lambda: put(coarse=True)


class _Products:
    """The switches belong to the process. So the first call that runs turns them off, and the last one back on."""

    def __init__(self) -> None:
        self.calls, self.undo = 0, list[Callable[[], None]]()
        self.new_lock()

    def new_lock(self) -> None:
        self.lock = threading.Lock()

    @contextlib.contextmanager
    def exact(self, device: torch.device, autocast: bool) -> Iterator[None]:
        with self.lock:
            self.calls += 1
            if _is_coarse(device):
                self.undo.append(_switch_off(device))
        try:
            with torch.autocast(device.type, enabled=False) if autocast else contextlib.nullcontext():
                yield
        finally:
            with self.lock:
                self.calls -= 1
                while self.undo and not self.calls:
                    self.undo.pop()()


_products = _Products()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_products.new_lock)
