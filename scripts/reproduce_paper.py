"""Reproduces the tables and figures of the paper, and exits with status 1 if a value is off.

García-Archilla, García-Mascaraque and Novo, Computational study of Proper Orthogonal Decomposition methods
for parametric approximations. A reference marked "separate" comes from a separate implementation.
"""

import argparse
import functools
import sys
import time
from collections.abc import Callable
from pathlib import Path

from paper import figures
from paper.orbits import Orbits, Reference, SnapshotSet
from paper.record import Record
from torch import Tensor

import torchpod as tp

STEPS = (32, 64, 128, 256, 512)
EVERY_ERROR = ("projection", "model", "difference")
BETAS = (2.6, 2.7, 2.8, 2.9)
PERIODS = {2.6: 6.6352720, 2.7: 6.7327963, 2.75: 6.7857023, 2.8: 6.8413347, 2.9: 6.9606722}
TABLE_1 = {
    "L2": (1.1113e-4, 9.8163e-5, 2.5481e-6, 4.1344e-6),
    "H1": (8.4756e-5, 9.5666e-5, 5.8134e-6, 3.3514e-6),
}
TABLE_2 = {"full": 34.1169, "tensor": 0.8388, "deim": 0.4643}
TABLE_3 = {
    14: (2.0330e-2, 1.1267e-3),
    18: (4.5541e-3, 4.4254e-4),
    22: (3.0994e-4, 1.8701e-5),
    26: (1.7611e-4, 9.5249e-6),
    30: (9.6525e-5, 4.1698e-6),
}
STANDARD: SnapshotSet = {"snapshots": "standard"}
NEW: SnapshotSet = {"snapshots": "dq"}
AS_PRINTED: SnapshotSet = {"snapshots": "dq", "parameter_scale": 0.75}
# The row, its options, then for β = 2.6 and 2.9: the modes, and the H1 errors of the projection and the model.
TABLE_4: list[tuple[str, SnapshotSet | None, tuple[int, float, float], tuple[int, float, float]]] = [
    ("one β", None, (21, 5.6794e-5, 6.6752e-5), (34, 4.5470e-5, 5.0174e-5)),
    ("standard", STANDARD, (54, 8.0026e-5, 1.5696e-4), (54, 7.7634e-5, 1.4424e-4)),
    ("new, parameter_scale=0.75", AS_PRINTED, (80, 9.1438e-5, 1.3728e-4), (80, 7.3756e-5, 9.9854e-5)),
    ("new, by the definition (separate)", NEW, (80, 7.1145e-5, 1.0460e-4), (80, 5.5999e-5, 7.7193e-5)),
]
UNSEEN = [("standard", STANDARD, 9.66e-6, 1.255e-5), ("new", NEW, 8.59e-5, 1.114e-4)]


def seconds(work: Callable[[], object]) -> float:
    """The best of some calls within about a second, after one that compiles."""
    timings: list[float] = []
    while len(timings) < 2 or sum(timings[1:]) < 1:
        start = time.perf_counter()
        work()
        timings.append(time.perf_counter() - start)
    return min(timings[1:])


def rank(values: Tensor) -> int:
    """The index of the first singular value below 1e-3."""
    return int((values >= 1e-3).sum()) + 1


def one_parameter(orbits: Orbits, record: Record) -> None:
    fom, reference = orbits.fom, Reference(orbits, 2.75)
    run, runs = reference.run, [reference.run[::16]]
    spectra = {
        x: {m: orbits.singular_values([run[:: 2048 // m]], NEW, x) for m in STEPS} for x in ("H1", "L2")
    }
    record.figure("singular-values", figures.singular_values({f"X = {x}": s for x, s in spectra.items()}))
    for product, expected in (("L2", 17), ("H1", 26)):
        record.value("Ranks", f"one β, X = {product}", rank(spectra[product][128]), expected, 0, "d")

    exact = {x: tp.reduce(fom, runs, modes=26, product=x, nonlinearity="tensor", **NEW) for x in TABLE_1}
    curves = {x: reference.errors(rom, EVERY_ERROR) for x, rom in exact.items()}
    record.figure("errors", figures.errors(run.t, {f"X = {x}, r = 26": c for x, c in curves.items()}))
    for product, row in TABLE_1.items():
        for name, printed in zip(
            ("projection H1", "model H1", "projection L2", "model L2"), row, strict=True
        ):
            record.value(
                "Table 1", f"X = {product}, {name}", float(curves[product][name].max()), printed, 0.01
            )

    deim = tp.reduce(fom, runs, modes=26, nonlinearity="deim", points=30, **NEW)
    for points, pair in TABLE_3.items():
        errors = reference.errors(deim.truncate(26, points), EVERY_ERROR if points == 30 else ("model",))
        for norm, printed, within in zip(("H1", "L2"), pair, (0.01, 0.03), strict=True):
            record.value(
                "Table 3", f"{points} points, {norm}", float(errors[f"model {norm}"].max()), printed, within
            )
    record.figure("errors-deim", figures.errors(run.t, {"DEIM, r = 26, 30 points": errors}))
    peak = int(reference.norms["H1"].argmax())
    shown = {f"t = {float(run.t[i]):.5f}": run.states[i] for i in (0, 681, 2048, peak)}
    record.figure("fields", figures.fields(fom.nodes, shown, deim.interpolation_points[0]))
    record.value("Periods", "time of the greatest gradient", float(run.t[peak]), 1.23918, 2e-5, ".5f")

    default = reference.errors(tp.reduce(fom, runs, modes=26, **NEW), ("model",))["model H1"].max()
    record.at_most(
        "Beyond the paper",
        "default DEIM points against the exact term, one β",
        float(default / curves["H1"]["model H1"].max()),
        1.5,
    )
    models = {
        "full": tp.reduce(fom, runs, modes=26, nonlinearity="full", **NEW),
        "tensor": exact["H1"],
        "deim": deim,
    }
    for name, rom in models.items():
        start = rom.project(run.states[0])
        taken = seconds(functools.partial(rom.solve, run.t, None, start))
        record.value("Table 2", f"{name}, seconds", taken, TABLE_2[name], None, ".4g")


def several_parameters(orbits: Orbits, record: Record) -> None:
    fom, runs = orbits.fom, [orbits(beta, 512) for beta in BETAS]
    methods = {"new method": NEW, "standard method": STANDARD}
    spectra = {
        name: {m: orbits.singular_values([run[:: 512 // m] for run in runs], options) for m in STEPS}
        for name, options in methods.items()
    }
    record.figure("singular-values-parametric", figures.singular_values(spectra))
    peaks = [int(fom.norm(run.states).argmax()) for run in runs]
    shown = {
        f"β = {run.mu['beta']}, t = {float(run.t[i]):.3f}": run.states[i].clone()
        for run, i in zip(runs, peaks, strict=True)
    }
    record.figure("fields-parametric", figures.fields(fom.nodes, shown))
    runs = [tp.Trajectory(run.t[::4], run.states[::4].clone(), run.mu) for run in runs]
    record.value("Ranks", "standard", rank(spectra["standard method"][128]), 36, 0, "d")
    record.value(
        "Ranks", "new, parameter_scale=0.75", rank(orbits.singular_values(runs, AS_PRINTED)), 74, 0, "d"
    )
    record.value("Ranks", "new, by the definition (separate)", rank(spectra["new method"][128]), 72, 0, "d")

    most = min(80, len(spectra["standard method"][128]))
    built: dict[str, tp.ReducedModel] = {}  # with the exact term, the check in `reduce` takes minutes

    def reduced(modes: int, options: SnapshotSet, nonlinearity: str = "deim-quadrature") -> tp.ReducedModel:
        if (key := repr((options, nonlinearity))) not in built:
            built[key] = tp.reduce(fom, runs, modes=most, nonlinearity=nonlinearity, progress=True, **options)
        return built[key].truncate(modes) if modes < most else built[key]

    for column, index in enumerate((0, 3)):
        reference = Reference(orbits, BETAS[index])
        for name, options, *cells in TABLE_4:
            modes, *printed = cells[column]
            rom = (
                tp.reduce(fom, [runs[index]], modes=modes, nonlinearity="full", **NEW)
                if options is None
                else reduced(modes, options, "full")
            )
            errors = reference.errors(rom)
            for kind, value in zip(("projection", "model"), printed, strict=True):
                label = f"β = {BETAS[index]}, {name}, r = {modes}, {kind}"
                record.value("Table 4", label, float(errors[f"{kind} H1"].max()), value, 0.02)
        del reference
    unseen(orbits, record, reduced)


def unseen(orbits: Orbits, record: Record, reduced: Callable[..., tp.ReducedModel]) -> None:
    reference, curves, table = Reference(orbits, 2.75), {}, "Beyond the paper"
    for name, options, *separate in UNSEEN:
        errors = curves[f"{name} method, r = 80, β = 2.75"] = reference.errors(reduced(80, options, "full"))
        for kind, value in zip(("projection", "model"), separate, strict=True):
            record.value(
                "Table 4",
                f"unseen β = 2.75, {name}, r = 80, {kind} (separate)",
                float(errors[f"{kind} H1"].max()),
                value,
                0.02,
            )
        rom = reduced(80, options)
        ratio = reference.errors(rom, ("model",))["model H1"].max() / errors["model H1"].max()
        record.at_most(
            table, f"default DEIM points against the exact term, {name}, r = 80", float(ratio), 1.5
        )
        period = float(rom.periodic_orbit({"beta": 2.75}).period)
        record.value(
            table,
            f"reduced period at the unseen β, {name}",
            period,
            PERIODS[2.75],
            1e-6 / PERIODS[2.75],
            ".7f",
        )
        record.at_most(
            table,
            f"seconds to find it, {name}",
            seconds(functools.partial(rom.periodic_orbit, {"beta": 2.75})),
            1,
        )
    record.figure("errors-unseen", figures.errors(reference.run.t, curves))


def one_dimension(device: str, record: Record) -> None:
    orbits = Orbits(50, device, dim=1, nu=0.01)
    runs = [orbits(beta, 64) for beta in (2.75, 3.25, 3.75, 4.25)]
    for run, period in ((runs[0], 6.772514), (runs[3], 9.594876)):
        record.value(
            "Periods", f"1D, β = {run.mu['beta']} (separate)", float(run.t[-1]), period, 1e-6 / period, ".6f"
        )
    spectra = {
        "new method, 1D": {64: orbits.singular_values(runs, NEW)},
        "standard method, 1D": {64: orbits.singular_values(runs, STANDARD)},
    }
    record.figure("singular-values-1d", figures.singular_values(spectra))
    references = [Reference(orbits, beta) for beta in (2.75, 3.5, 4.25)]
    for name, options in (("new", NEW), ("standard", STANDARD)):
        rom = tp.reduce(orbits.fom, runs, modes=42, nonlinearity="full", **options)
        for reference in references:
            error = float(reference.errors(rom, ("model",))["model H1"].max())
            record.value("One dimension", f"β = {reference.run.mu['beta']}, {name}, r = 42, model H1", error)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cells", type=int, default=80, help="fewer give a quick look, and nothing is checked"
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--logdir", type=Path, default=Path("logs"))
    arguments = parser.parse_args()
    try:
        orbits = Orbits(arguments.cells, arguments.device)
    except ValueError as error:
        parser.error(str(error))
    record = Record(arguments.logdir / f"paper-{arguments.cells}", checked=arguments.cells == 80)
    for beta, period in PERIODS.items():
        label = f"β = {beta}{' (separate)' * (beta in (2.7, 2.8))}"
        record.value("Periods", label, float(orbits.start(beta)["period"]), period, 3e-7 / period, ".7f")
    one_parameter(orbits, record)
    several_parameters(orbits, record)
    one_dimension(arguments.device, record)
    print(f"{record.finish()}\n\nFigures and tables are in {record.folder}.")
    if not record.checked:
        print("The references are for 80 cells, so nothing was checked.")
    for failure in record.failures:
        print(failure, file=sys.stderr)
    return 1 if record.failures else 0


if __name__ == "__main__":
    sys.exit(main())
