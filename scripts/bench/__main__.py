"""Runs torchpod beside its peers, and writes JSON and a work-precision plot. Keep the machine quiet."""

import argparse
import importlib
import json
import math
import os
import platform
import warnings
from importlib.metadata import version
from pathlib import Path

import torch
from matplotlib.figure import Figure

from .measure import Row

PARTS = {
    "small": "online.small",
    "large": "online.large",
    "stiff": "online.stiff",
    "pod": "offline.pod",
    "full": "offline.full",
    "streaming": "offline.streaming",
    "online-growth": "growth.online",
    "offline-growth": "growth.offline",
    "tensor": "growth.tensor",
    "startup": "growth.startup",
    "workers": "growth.workers",
}


def line(row: Row) -> str:
    taken = f"{row['seconds']:.3g} s" if row["seconds"] >= 1 else f"{1e3 * row['seconds']:.3g} ms"
    memory = f", {row['megabytes']:.0f} MB" if "megabytes" in row else ""
    error = f"{row['error']:.1e}" if "error" in row else ""
    ratio = f"{row['ratio']:.1f}" if "ratio" in row else ""
    target = (
        f"{row['target']:g} ({'met' if row['ratio'] >= row['target'] else 'MISSED'})"
        if row.get("target")
        else ""
    )
    return (
        f"| {' | '.join([row['work'], row['who'], row['setting'], taken + memory, error, ratio, target])} |"
    )


def plot(points: list[Row], path: Path) -> None:
    figure = Figure(figsize=(7.5, 4.4), layout="constrained")
    ax = figure.subplots()
    for name in dict.fromkeys(point["curve"] for point in points):
        errors, times = zip(
            *((p["error"], 1e3 * p["seconds"]) for p in points if p["curve"] == name), strict=True
        )
        ax.loglog(errors, times, "o-", label=name, markersize=4, linewidth=3 if name == "torchpod" else 1)
    ax.set(xlabel="greatest relative error", ylabel="milliseconds", title="One period, r = 26, 2049 outputs")
    ax.grid(alpha=0.3)
    figure.legend(loc="outside right center")
    figure.savefig(path, format="png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.bench", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all if none is given"
    )
    parser.add_argument("--cells", type=int, default=80)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, default=Path("logs/bench"))
    arguments = parser.parse_args()
    if set(arguments.parts) - set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    if arguments.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error("torch sees no CUDA GPU. Use --device cpu.")
    warnings.filterwarnings("ignore", ".*the range that the model was built on")
    arguments.out.mkdir(parents=True, exist_ok=True)
    versions = {
        name: version(name) for name in ("torchpod", "torch", "numba", "scipy", "diffrax", "jax", "pymor")
    }
    facts = {
        "machine": platform.machine(),
        "threads": torch.get_num_threads(),
        "device": arguments.device,
        **versions,
    }
    rows: list[Row] = []
    partial = arguments.out / ".partial"
    print("| Work | Who | Setting | Time | Error | Ratio | Target |\n|---|---|---|---|---|---|---|")
    for part in arguments.parts or PARTS:
        module, name = PARTS[part].split(".")
        for row in getattr(importlib.import_module(f".{module}", __package__), name)(
            arguments.cells, arguments.device
        ):
            rows.append(
                {key: value for key, value in row.items() if not (key == "error" and math.isnan(value))}
            )
            if "work" in row:
                print(line(rows[-1]), flush=True)
        partial.write_text(json.dumps({**facts, "cells": arguments.cells, "results": rows}, indent=1))
        os.replace(partial, arguments.out / "results.json")
    if points := [row for row in rows if "curve" in row]:
        plot(points, partial)
        os.replace(partial, arguments.out / "work-precision.png")


if __name__ == "__main__":
    main()
