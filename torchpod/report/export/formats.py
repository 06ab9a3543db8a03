"""The files that a sweep can be written to, chosen by their suffix."""

import functools
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ...arguments import owner_of
from ...errors import choices
from ...files.signals import Value
from ...progress import on_terminal, progress_bar
from ...reduced.model import ReducedModel
from .readings import Sensors, write_csv, write_npz
from .sweep import Sweep

_READINGS = {".csv": write_csv, ".npz": write_npz}
_ON_A_MESH = (".xdmf", ".pvd", ".gif")
_SUFFIXES = (*_READINGS, ".npy", *_ON_A_MESH)


def check_format(path: Path, rom: ReducedModel) -> None:
    suffix = path.suffix.lower()
    if suffix not in _SUFFIXES:
        hint = (
            "A series of VTU files is named by its index: use '.pvd'."
            if suffix == ".vtu"
            else choices(suffix, _SUFFIXES)
        )
        raise ValueError(f"Cannot write {path}: its suffix must name a format. {hint}")
    if suffix in _ON_A_MESH and rom.grid is None:
        raise ValueError(
            f"Cannot write {path}: a model made from matrices has no mesh. "
            "Use '.npy' for the values at its nodes, or '.csv' or '.npz' for probes."
        )
    if suffix == ".xdmf" and ":" in path.name:
        raise ValueError(
            f"Cannot write {path}: XDMF takes a colon for the end of a file's name. Leave it out."
        )


def write(path: Path, sweep: Sweep, sensors: Sensors) -> list[Path]:
    """Readings go to one file. Fields go to one for each member, whose values are added to the name."""
    if writer := _READINGS.get(path.suffix.lower()):
        writer(path, sweep, sensors)
        return [path]
    swept = [name for name in sweep.swept if owner_of(name) == name]
    numbered = len(swept) < len(sweep.swept)  # a field's coefficients would not fit in a name
    paths = [
        path.with_stem(path.stem + f"_{k}" * numbered + "".join(f"_{n}={_in_name(mu[n])}" for n in swept))
        for k, mu in enumerate(sweep.mu)
    ]
    if len(set(paths)) < len(paths):
        raise ValueError(f"Cannot write {path}: two signals would give it the same name. Rename their files.")
    with progress_bar(f"Writing {path.name}", len(paths) * len(sweep.t), on_terminal()) as advance:
        for member, own in enumerate(paths):
            _write_fields(own, sweep, member, advance)
    return paths


def _in_name(value: Value) -> str:
    """A signal's name may be a path."""
    return re.sub(r"[^\w.+-]+", "-", f"{value:.15g}")


def _write_fields(path: Path, sweep: Sweep, member: int, advance: Callable[[float], object]) -> None:
    from . import series

    def states(weight: float = 1.0) -> Iterator[tuple[float, np.ndarray]]:
        for item in sweep.states(member):
            yield item
            advance(weight)

    grid, species, suffix = sweep.rom.grid, sweep.rom.species, path.suffix.lower()
    if grid is None or suffix == ".npy":
        series.write_npy(path, len(sweep.t), states())
    elif suffix == ".gif":
        from .animation import write_gif

        varied = [
            name
            for name, (low, high) in sweep.rom.ranges.items()
            if not low == high == sweep.mu[member][name]
        ]
        caption = ", ".join(f"{name} = {sweep.mu[member][name]:g}" for name in varied)
        write_gif(path, grid, species, functools.partial(states, 0.5), caption)
    else:
        (series.write_xdmf if suffix == ".xdmf" else series.write_pvd)(path, grid, species, states())
