"""A sweep's values at probes and its means over the domain, as CSV or npz. None of it touches the mesh."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...files.atomic import replacing
from ...problems.outputs import Output
from ...reduced.model import ReducedModel
from ...signals import Signal
from .sweep import Sweep

Place = tuple[float, ...] | int  # coordinates, or the index of a node


class Sensors:
    """Probes at `places`, and means `over` regions or boundaries. Making them checks that the model has each.

    `extremes` are "max" or "min" with a place, or None for the whole. They and the model's own are its `outputs`.
    """

    def __init__(
        self,
        rom: ReducedModel,
        places: Sequence[Place],
        over: Sequence[str] = (),
        extremes: Sequence[tuple[str, str | None]] = (),
    ) -> None:
        self.places, self.over = list(places), list(dict.fromkeys(over))
        for name in self.over:
            rom.mean(rom.mass.new_zeros(rom.dimension), None, 0.0, over=name)
        self.outputs = rom.outputs | {
            f"{kind}({name}{'' if part is None else f' over {part}'})": Output(name, over=part, kind=kind)
            for kind, part in extremes
            for name in rom.species
        }
        rom.measure(rom.mass.new_zeros(rom.dimension), self.outputs, t=0.0)
        self.readings = torch.cat([rom.basis[..., :0], *(_readings(rom, place) for place in places)], dim=-1)
        rows = [rom.nodes[p].tolist() if isinstance(p, int) else p for p in places]
        self.points = np.array(rows, dtype=float).reshape(len(places), rom.nodes.shape[1])

    def read(self, sweep: Sweep) -> tuple[np.ndarray, np.ndarray]:
        """The probes `(time, members, species, places)` and the means `(time, members, species)`."""
        z = sweep.rom.lift(sweep.coefficients, sweep.values, sweep.t)
        return torch.tensordot(z, self.readings, 1).numpy(force=True), (z @ sweep.rom.means).numpy(force=True)

    def means_over(self, sweep: Sweep) -> np.ndarray:
        """`(time, members, species, names)`."""
        state, shape = (
            (sweep.coefficients, sweep.values, sweep.t),
            (*sweep.t.shape, len(sweep.rom.species), 0),
        )
        means = [sweep.rom.mean(*state, over=name).numpy(force=True) for name in self.over]
        return np.stack(means, axis=-1) if means else np.empty(shape)

    def measure(self, sweep: Sweep) -> dict[str, np.ndarray]:
        """`(time, members)` for each output."""
        found = sweep.rom.measure(sweep.coefficients, self.outputs, mu=sweep.values, t=sweep.t)
        return {name: values.numpy(force=True) for name, values in found.items()}

    def table(self, sweep: Sweep) -> tuple[list[str], np.ndarray]:
        """Names and values `(time, members, columns)`. With no sensors, those are the means over the domain."""
        (names, values), outputs = self._probes_and_means(sweep), self.measure(sweep)
        return names + list(outputs), np.concatenate(
            [values, *(v[..., None] for v in outputs.values())], axis=-1
        )

    def _probes_and_means(self, sweep: Sweep) -> tuple[list[str], np.ndarray]:
        (probes, means), species = self.read(sweep), sweep.rom.species
        if not self.places and not self.over:
            return [f"mean({name})" for name in species], means
        names = [f"{name}({_label(place)})" for name in species for place in self.places]
        names += [f"mean({name} over {part})" for name in species for part in self.over]
        parts = [values.reshape(*means.shape[:2], -1) for values in (probes, self.means_over(sweep))]
        return names, np.concatenate(parts, axis=-1)


def _label(place: Place) -> str:
    return f"node {place}" if isinstance(place, int) else " ".join(f"{x:.15g}" for x in place)


def _readings(rom: ReducedModel, place: Place) -> Tensor:
    count, dim = rom.nodes.shape
    if isinstance(place, int):
        if not 0 <= place < count:
            raise ValueError(f"There is no node {place} to probe. The model's are 0 to {count - 1}.")
        return rom.basis[..., place, None]
    if rom.grid is None:
        raise ValueError(
            f"A model made from matrices has no cells to probe. Name a node, from node:0 to node:{count - 1}."
        )
    if len(place) != dim:
        raise ValueError(
            f"The probe {list(place)} does not fit a model in {dim}D. Give {','.join('xyz'[:dim])}."
        )
    try:
        return rom.probe([place]).readings
    except ValueError as error:
        raise ValueError(str(error).replace("points[0] =", "The probe")) from None


def write_csv(path: Path, sweep: Sweep, sensors: Sensors) -> None:
    """One row for each member and time: the parameters' values then, t, the table's columns, and any estimate."""
    (names, values), t = sensors.table(sweep), sweep.t.numpy(force=True)
    if sweep.estimate is not None:
        names += [f"estimate({name})" for name in sweep.rom.species]
        values = np.concatenate([values, sweep.estimate.numpy(force=True)], axis=-1)
    for name, errors in sweep.output_estimates.items():
        names, values = [*names, f"estimate({name})"], np.dstack([values, errors.numpy(force=True)])
    # A spreadsheet would run an output's name that looks like a formula.
    names = [f"'{name}" if name.lstrip()[:1] in tuple("=+-@") else name for name in names]
    parameters = [sweep.in_time(name) for name in sweep.mu[0]]
    with replacing(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*sweep.mu[0], "t", *names])
        for member in range(len(sweep.mu)):
            writer.writerows(np.column_stack([part[:, member] for part in (*parameters, t, values)]).tolist())


def write_npz(path: Path, sweep: Sweep, sensors: Sensors) -> None:
    """Time comes first, then the members. A single member has no axis, as in `solve`."""
    (probes, means), t = sensors.read(sweep), sweep.t.numpy(force=True)
    members = 0 if len(sweep.mu) == 1 else slice(None)
    arrays: dict[str, np.ndarray] = {
        "t": t[:, members if sweep.periodic else 0],
        "coefficients": sweep.coefficients[:, members].numpy(force=True),
        "means": means[:, members],
        "probes": probes[:, members],
        "points": sensors.points,
        "species": np.array(sweep.rom.species),
        **{
            f"mu.{name}": sweep.in_time(name)[slice(None) if isinstance(values, Signal) else 0, members]
            for name, values in sweep.values.items()
        },
    }
    if sweep.periodic:
        arrays["period"] = t[-1, members]
    arrays |= {f"outputs.{name}": values[:, members] for name, values in sensors.measure(sweep).items()}
    arrays |= {f"estimate.{n}": v[:, members].numpy(force=True) for n, v in sweep.output_estimates.items()}
    if sweep.stable is not None:
        arrays["stable"] = sweep.stable[members].numpy(force=True)
    if sensors.over:
        arrays |= {"over": np.array(sensors.over), "means_over": sensors.means_over(sweep)[:, members]}
    if sweep.estimate is not None:
        arrays["estimate"] = sweep.estimate[:, members].numpy(force=True)
    with replacing(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]  # its stub takes any key for allow_pickle
