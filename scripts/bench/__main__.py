"""Runs torchpod beside its peers, and prints a table for each benchmark. Keep the machine quiet."""

import argparse
import importlib
import json
import os
import platform
import shutil
import sys
import time
import traceback
from importlib.metadata import distributions
from pathlib import Path

import torch

from . import models, tables
from .measure import Row, Setup, timed, use_clock

# A benchmark is a function from a `Setup` to the rows of one table.
PARTS = {
    "solvers": "online.solvers",
    "other-models": "online.other_models",
    "networks": "networks.gradients",
    "transforms": "networks.transforms",
    "device": "devices.period",
    "device-gradients": "devices.gradients",
    "method": "gain.method",
    "signals": "signals.knots",
    "log": "signals.log",
    "stepper": "stepping.steps",
    "speed-up": "gain.speed_up",
    "greedy": "greedy.thermal_block",
    "train-module": "training.linear_module",
    "train-module-kt": "training.nonlinear_module",
    "train-small-module": "training.small_module",
    "train-nonlinear": "training.nonlinear",
    "train-balanced": "balancing.plate",
    "train-workers": "training.workers",
    "field": "fields.small",
    "field-large": "fields.large",
    "pod": "offline.pod",
    "streaming": "offline.streaming",
    "full": "offline.full",
    "module": "transients.power_module",
    "steady": "steady.power_module",
    "online-growth": "growth.online",
    "offline-growth": "growth.offline",
    "startup": "growth.startup",
    "workers": "growth.workers",
}
ON_REQUEST = ("streaming", "offline-growth", "workers", "train-module-kt", "train-workers")  # minutes each
PEERS = ("diffrax", "ngsolve", "numbalsoda", "scipy", "torchdiffeq", "torchode")
PACKAGES = ("torchpod", "torch", "numba", "jax", "neuraloperator", "pymor", "pypardiso", *PEERS)
DOCS = Path(__file__).parents[2] / "docs"


def parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m scripts.bench", description=__doc__)
    add = parser.add_argument
    add(
        "parts",
        nargs="*",
        metavar="PART",
        help=f"any of {', '.join(PARTS)}; all but {', '.join(ON_REQUEST)} if none is given",
    )
    add("--cells", type=int, default=80, help="of the Brusselator, where the mesh matters")
    add("--nodes", type=int, nargs="+", default=Setup.nodes, help="of the power module; one size or more")
    add(
        "--training-nodes",
        type=int,
        help="of the mesh in greedy, train-module, -module-kt, -balanced, -workers",
    )
    add("--released", type=Path, help="a checkout of an earlier release, as the peer of training")
    add("--device", default="cpu")
    add("--out", type=Path, default=Path("logs/bench"), help="keeps the latest results of each part")
    add("--without", action="append", default=[], choices=PEERS, help="a peer to leave out; may be repeated")
    add(
        "--cpu-time",
        action="store_true",
        help="time by the processor's clock: for one thread on a busy machine",
    )
    add("--fresh", action="store_true", help="make the cached runs and models anew")
    add("--paste", action="store_true", help="measure nothing, and copy the results in --out into the docs")
    return parser


def write(path: Path, content: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.write_bytes(content)
    os.replace(partial, path)


def measure(part: str, setup: Setup, out: Path) -> list[Row]:
    module, name = PARTS[part].split(".")
    rows, taken = timed(
        lambda: list(getattr(importlib.import_module(f".{module}", __package__), name)(setup))
    )
    print(f"\n## {part} ({taken:.0f} s)\n\n{tables.table(rows)}", flush=True)
    facts = {
        "machine": platform.machine(),
        "threads": torch.get_num_threads(),
        "device": setup.device,
        "cells": setup.cells,
        "versions": {found.name: found.version for found in distributions() if found.name in PACKAGES},
    }
    write(out / f"{part}.json", json.dumps({**facts, "results": rows}, indent=1).encode())
    if points := [row for row in rows if "curve" in row]:
        write(out / "work-precision.png", tables.work_precision(points))
    return rows


def paste(parts: list[str], out: Path) -> None:
    pages = {path: path.read_text(encoding="utf-8") for path in DOCS.rglob("*.md")}
    found = {}
    for part in parts:
        if not (out / f"{part}.json").exists():
            print(f"{part} has no results in {out}.", file=sys.stderr)
        elif not any(f"<!-- table: {part} -->" in page for page in pages.values()):
            print(f"No page in docs/ has the line <!-- table: {part} -->.", file=sys.stderr)
        else:
            found[part] = tables.table(json.loads((out / f"{part}.json").read_bytes())["results"])
    for path, page in pages.items():
        if (filled := tables.paste(page, found)) != page:
            write(path, filled.encode())
    if "solvers" in found:
        write(DOCS / "images/work-precision.png", (out / "work-precision.png").read_bytes())


def main() -> int:
    arguments = parser().parse_args()
    parts = arguments.parts or [part for part in PARTS if arguments.paste or part not in ON_REQUEST]
    if unknown := set(parts) - set(PARTS):
        parser().error(f"there is no part {min(unknown)!r}. The parts are {', '.join(PARTS)}")
    if arguments.device.startswith("cuda") and not torch.cuda.is_available():
        parser().error("torch sees no CUDA GPU. Use --device cpu.")
    if arguments.paste:
        paste(parts, arguments.out)
        return 0
    if arguments.cpu_time:
        use_clock(time.process_time)
    if arguments.fresh:
        shutil.rmtree(models.folder(), ignore_errors=True)
    arguments.out.mkdir(parents=True, exist_ok=True)
    setup = Setup(
        arguments.cells,
        arguments.device,
        frozenset(arguments.without),
        tuple(arguments.nodes),
        arguments.training_nodes,
        arguments.released,
    )
    missed, failed = [], []
    for part in parts:
        try:
            missed += tables.misses(measure(part, setup, arguments.out))
        except Exception:  # the other parts are still worth their time
            traceback.print_exc()
            failed.append(part)
    for line in [*missed, *(f"{part} failed: see above." for part in failed)]:
        print(line, file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
