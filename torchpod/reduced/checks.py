"""What a reduced solve or an orbit search refuses, and what it warns of."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..arguments import as_list, as_positive, check_finite
from ..errors import check_choice
from ..integrate.settings import Settings

if TYPE_CHECKING:
    from .model import ReducedModel

_OUT_OF_RANGE = ", the range that the model was built on. It may be inaccurate there."
_OFF_ORBIT = (
    "The model was built on periodic orbits alone, so a solve from the problem's initial state may be far off. "
    "Give initial=rom.periodic_orbit(mu).coefficients[0], or reduce runs of fom.solve too."
)


def check_precision(dtype: torch.dtype) -> None:
    if dtype not in (torch.float64, torch.float32):
        raise ValueError(f"A model in {dtype} is too coarse to solve. Cast it with .float() or .double().")


def settings_for(rom: "ReducedModel", rtol: Any, atol: Any, method: str) -> Settings:
    check_choice("method", method, ("auto", "explicit", "implicit"))
    dtype = rom.mass.dtype
    check_precision(dtype)
    default, least = (1e-8, 1e-14) if dtype == torch.float64 else (1e-5, 1e-7)
    relative = default if rtol is None else as_positive(rtol, "rtol")
    if not least <= relative < 1:
        raise ValueError(f"rtol={rtol!r} cannot be met in {dtype}. It must lie between {least:g} and 1.")
    absolute = default / 100 * rom._structure.provenance["size"]  # in the units of the coefficients
    return Settings(relative, absolute if atol is None else as_positive(atol, "atol"), method)


def check_parameters(rom: "ReducedModel", mu: Sequence[Tensor], t: Tensor) -> None:
    """Values within the training range need no further look."""
    outside = []
    for name, value, (low, high) in zip(rom.lift.names, mu, as_list(rom.parameter_ranges), strict=True):
        if value.numel() == 0:
            continue
        least, most = (value.item(),) * 2 if value.ndim == 0 else (x.item() for x in value.detach().aminmax())
        slack = 1e-6 * max(abs(low), abs(high))
        if not low - slack <= least <= most <= high + slack:
            check_finite(value, f"mu[{name!r}]")
            outside.append(
                f"mu[{name!r}] = {least if least < low - slack else most:g} lies outside [{low:g}, {high:g}]"
            )
    if not outside:
        return
    diffusion = rom.coefficients["diffusion"].values(t.detach(), [value.detach() for value in mu])  # type: ignore[operator]
    if bool((diffusion < 0).any()):
        raise ValueError(
            f"{outside[0]}, and a diffusion comes out as {float(diffusion.min()):g}. It cannot be negative."
        )
    _warn_once(rom, "range", " and ".join(outside) + _OUT_OF_RANGE)


def _warn_once(rom: "ReducedModel", topic: str, message: str) -> None:
    if topic not in rom._warned:
        rom._warned |= {topic}
        warnings.warn(message, stacklevel=5)


def check_own_start(rom: "ReducedModel") -> None:
    """The modes of a cycle can hold the initial state well, and still lose all that follows it."""
    if rom._structure.provenance.get("orbits"):
        _warn_once(rom, "start", _OFF_ORBIT)


def check_times(rom: "ReducedModel", times: Tensor) -> None:
    """Data that moves through space was interpolated only for the times of the runs."""
    if any(part.interpolated_in_time for part in (rom.lift, rom.terms, *rom.coefficients.values())):
        runs, (first, last) = rom._structure.provenance["runs"], as_list(times[[0, -1]])
        low, high = min(run["start"] for run in runs), max(run["end"] for run in runs)
        if first < low - 1e-6 * (high - low) or last > high + 1e-6 * (high - low):
            _warn_once(
                rom, "range", f"t from {first:g} to {last:g} leaves [{low:g}, {high:g}]{_OUT_OF_RANGE}"
            )


def check_jumps(rom: "ReducedModel", mu: dict[str, Tensor]) -> None:
    moved = [
        name for name in sorted(rom._jumps) if name in rom.species or (name in mu and mu[name].requires_grad)
    ]
    if moved:
        message = (
            f"{moved[0]!r} moves a jump of heaviside or sign, which the gradient misses. Use tanh instead."
        )
        warnings.warn(message, stacklevel=4)
