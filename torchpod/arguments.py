"""Checks of the arguments that the full and the reduced model share."""

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from .errors import choices

Device = torch.device | str
TensorLike = Tensor | ArrayLike


def as_tensor(value: Any, name: str, device: Device | None, dtype: torch.dtype = torch.float64) -> Tensor:
    """A real tensor from a tensor, an array, a list or a number. With no `device`, it stays where it is."""
    if isinstance(value, (list, tuple)) and any(isinstance(item, Tensor) for item in value):
        items = [as_tensor(item, name, device, dtype) for item in value]
        if len({item.shape for item in items}) > 1:
            raise ValueError(f"The entries of {name} differ in shape. Give them all one shape.")
        return torch.stack(items)
    if not isinstance(value, Tensor) and torch.compiler.is_dynamo_compiling():
        return torch.as_tensor(value, dtype=dtype, device=device)
    if not isinstance(value, Tensor):
        if np.ma.is_masked(value):
            raise ValueError(
                f"{name} has masked entries. Give them values with .filled(), or leave them out."
            )
        try:
            array = np.asarray(value)
        except ValueError:
            raise ValueError(f"The entries of {name} differ in shape. Give them all one shape.") from None
        if array.dtype.kind not in "fiubc":
            raise TypeError(f"{name}={value!r:.60} must be a number, a tensor, an array or a list.")
        array = array.astype(np.float64) if array.dtype == np.longdouble else array
        usable = array.flags.writeable and array.dtype.isnative and min(array.strides, default=0) >= 0
        value = torch.from_numpy(array if usable else array.astype(array.dtype.newbyteorder("="), order="C"))
    if value.is_complex():
        raise ValueError(f"{name} is complex. Give its real and imaginary parts as separate real values.")
    return value if value.dtype == dtype and value.device == device else value.to(device=device, dtype=dtype)


def is_mapped(x: Tensor) -> bool:
    """Whether `x` differs along the axis of some vmap."""
    while torch._C._functorch.is_gradtrackingtensor(x):
        x = torch._C._functorch.get_unwrapped(x)
    return torch._C._functorch.is_batchedtensor(x)


def unwrapped(x: Tensor, level: int = 0) -> Tensor:
    """`x` as it is outside all transforms of `torch.func` but the outermost `level` of them."""
    while torch._C._functorch.maybe_get_level(x) > level:
        x = torch._C._functorch.get_unwrapped(x)
    return x


def as_array(values: Tensor) -> NDArray[np.float64]:
    """Contiguous values on the host, also from within `torch.func.grad`. It may share the tensor's memory."""
    if not torch._C._are_functorch_transforms_active():
        return np.asarray(values.numpy(force=True), np.float64, order="C")
    while torch._C._functorch.is_gradtrackingtensor(values):
        values = torch._C._functorch.get_unwrapped(values)
    if torch._C._functorch.is_batchedtensor(values):
        raise ValueError(
            "This call cannot run under vmap. It takes batches itself: give them in mu or initial."
        )
    with torch._C._DisableFuncTorch():
        return np.asarray(values.numpy(force=True), np.float64, order="C")


def as_list(values: Tensor) -> Any:
    """`values.tolist()`, which older releases of torch refuse under `torch.func`."""
    try:
        return values.tolist()
    except RuntimeError:
        return [as_list(row) for row in values] if values.ndim else values.item()


def check_finite(values: Tensor, name: str) -> None:
    values = values.detach()
    if not math.isfinite(values.sum()) and not bool(values.isfinite().all()):
        first = as_list((~values.isfinite()).nonzero()[0])
        where = f" at index {first}" if first else ""
        raise ValueError(f"{name} is {values[tuple(first)].item()}{where}. NaN and infinity are not allowed.")


def check_finite_times(t: Tensor) -> None:
    if bool((t == math.inf).any()):
        raise ValueError(
            "t has the time inf, but NaN and infinity are not allowed. For the state that the solution tends to, "
            "call steady_state."
        )
    check_finite(t, "t")


def as_times(t: Any, device: Device | None) -> Tensor:
    """Output times in float64, whatever the model's precision."""
    times = as_tensor(t, "t", device)
    if times.ndim != 1 or len(times) == 0:
        check_finite_times(times)
        raise ValueError(f"t has shape {tuple(times.shape)}. Give a vector of times, the start first.")
    values = as_list(times) if torch._C._are_functorch_transforms_active() else times.numpy(force=True)
    values = np.asarray(values)
    if not ((values[1:] > values[:-1]).all() and math.isfinite(values[-1] - values[0])):
        check_finite_times(times)
        i = int(np.argmin(values[1:] > values[:-1]))
        raise ValueError(f"t must increase, but t[{i}] = {values[i]} and t[{i + 1}] = {values[i + 1]}.")
    return times


def as_positive(value: Any, name: str) -> float:
    if type(value) is float and 0 < value < math.inf:
        return value
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name}={value!r} must be a positive number.")
    return float(value)


def as_count(value: Any, name: str) -> int:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise ValueError(f"{name}={value!r} must be a whole number, 1 or more.")
    return int(value)


def as_device(device: Device) -> torch.device:
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"device={device!r} is not a torch device. Use 'cpu' or 'cuda'.") from None
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise ValueError(
            f"device={str(device)!r} is not available: torch sees {torch.cuda.device_count()} CUDA GPUs. "
            "Use the device 'cpu', or install a CUDA build of torch on a machine with a GPU."
        )
    try:
        return torch.zeros(1, dtype=torch.float64, device=chosen).device
    except (RuntimeError, TypeError, AssertionError, ImportError):
        raise ValueError(f"device={str(device)!r} cannot hold float64 tensors here. Use 'cpu'.") from None


def check_names(mu: Any, names: Iterable[str]) -> Mapping[str, Any]:
    """`mu` as a mapping whose keys are all parameters. A field's tensor gives way to its coefficients."""
    if mu is None:
        return {}
    if not isinstance(mu, (Mapping, torch.nn.ParameterDict)):
        raise TypeError(f"mu must map parameter names to values, as in {{'beta': 2.8}}, not be {mu!r:.60}.")
    for name in mu.keys():  # noqa: SIM118 (torch.compile cannot iterate over a ParameterDict itself)
        if name not in names:
            return _spread(mu, list(names))
    return mu  # type: ignore[return-value]


def _spread(mu: Any, names: list[str]) -> dict[str, Any]:
    counts, values = field_counts(names), {}
    for name in mu.keys():  # noqa: SIM118
        if name in counts:
            values.update(coefficients_of(name, mu[name], counts[name]))
        elif name in names:
            values[name] = mu[name]
        elif (owner := owner_of(str(name))) in names and owner != name:
            raise ValueError(f"mu[{owner!r}] has several values, but it is no field. Give one for each run.")
        elif owner in counts:
            raise ValueError(f"mu has {name!r}, but the field {owner!r} has {counts[owner]} coefficients.")
        else:
            known = dict.fromkeys(map(owner_of, names))
            raise ValueError(f"mu has the unknown parameter {name!r}. {choices(name, known)}")
    return values


def coefficient_names(field: str, count: int) -> list[str]:
    """Each coefficient of a field is a parameter. These names are no identifiers, so no user has them."""
    return [f"{field}[{k}]" for k in range(count)]


def owner_of(parameter: str) -> str:
    """The name by which formulas read a parameter: that of its field, or its own."""
    return parameter.partition("[")[0]


def field_counts(parameters: Iterable[str]) -> dict[str, int]:
    """The fields that have coefficients among the `parameters`, and how many."""
    counts: dict[str, int] = {}
    for name in parameters:
        if name[-1:] == "]":
            counts[owner_of(name)] = counts.get(owner_of(name), 0) + 1
    return counts


def with_coefficients(given: Iterable[str], parameters: Iterable[str]) -> list[str]:
    """The `given` names, with the coefficients of each field in its place."""
    counts = field_counts(parameters)
    return [own for n in given for own in (coefficient_names(n, counts[n]) if n in counts else [n])]


def coefficients_of(field: str, value: Any, count: int) -> dict[str, Any]:
    """From `(*batch, count)`, or a signal of that shape."""
    is_signal = hasattr(value, "with_values")
    values = value.values if is_signal else value
    values = values if isinstance(values, Tensor) else as_tensor(values, f"mu[{field!r}]", None)
    shape = tuple(values.shape)
    if len(shape) == is_signal and count == 1:
        values = values[..., None]
    elif len(shape) == is_signal or shape[-1] != count:
        raise ValueError(
            f"mu[{field!r}] has shape {shape}, but the field has {count} coefficients. Give "
            f"({'knots, ' * is_signal}*batch, {count}), with the coefficients last."
        )
    columns = [value.with_values(v.contiguous()) if is_signal else v for v in values.unbind(-1)]
    return dict(zip(coefficient_names(field, count), columns, strict=True))


class ByName(dict[str, Any]):
    """The values of parameters. The name of a field gives all its coefficients, along a last axis."""

    def __missing__(self, field: str) -> Any:
        parts = [value for name, value in self.items() if owner_of(name) == field]
        if not parts:
            raise KeyError(field)
        if all(hasattr(part, "with_values") for part in parts):
            return parts[0].with_values(torch.stack([part.values for part in parts], dim=-1))
        if isinstance(parts[0], Tensor):
            return torch.stack(torch.broadcast_tensors(*parts), dim=-1)
        return torch.tensor(parts, dtype=torch.float64)


def for_reaction(x: Tensor, mu: dict[str, Tensor], shaped: Sequence[str]) -> tuple[Tensor, dict[str, Tensor]]:
    """The arguments of a callable reaction: the coordinates alone, and the `shaped` fields as `(*batch, points)`.

    The values in `mu` are numbers or columns `(*batch, 1)`.
    """
    if not shaped:
        return x, mu
    values = {name: value for name, value in mu.items() if owner_of(name) == name}
    for name in reversed(shaped):
        own = [torch.atleast_1d(value) for key, value in mu.items() if owner_of(key) == name]
        x, shapes = x[:, : -(len(own) or 1)], x[:, -(len(own) or 1) :]
        values[name] = torch.cat(torch.broadcast_tensors(*own), dim=-1) @ shapes.T if own else shapes[:, 0]
    return x, values


def by_name(values: Mapping[str, Any]) -> dict[str, Any]:
    """A copy, which is a plain dict unless it has a field."""
    return ByName(values) if field_counts(values) and not torch.compiler.is_compiling() else dict(values)


def one_value_each(mu: Any, defaults: Mapping[str, float]) -> dict[str, float]:
    """Every parameter as a plain number, for the calls that take no batch."""
    values = dict(defaults)
    for name, given in check_names(mu, defaults).items():
        value = as_tensor(given, f"mu[{name!r}]", None).detach()
        if value.numel() != 1:
            raise ValueError(
                f"mu[{name!r}] has shape {tuple(value.shape)}, but the full model takes one parameter value "
                "a call. Loop over the values, or give the batch to a reduced model."
            )
        check_finite(value, f"mu[{name!r}]")
        values[name] = value.item()
    return values
