"""`torchpod info`: what a file holds."""

import argparse
import re
from contextlib import suppress
from pathlib import Path

from ..report.layout import columns, printable
from .values import refuse_study


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        nargs="+",
        type=Path,
        metavar="FILE",
        help="a saved model, a mesh, a matrix, arrays, a table, or a series: files, a pattern or a folder",
    )


def run(arguments: argparse.Namespace) -> None:
    path, *others = arguments.file
    refuse_study(path)

    from ..files.contents import snapshot_facts
    from ..files.reading import existing_file

    is_pattern = not path.expanduser().exists() and re.search(r"[*?[]", str(path))
    if others or is_pattern or path.expanduser().is_dir():
        print(columns(snapshot_facts(arguments.file if others else path), 2))
    else:
        print(_description(existing_file(path)))


def _description(path: Path) -> str:
    from ..files.contents import has_mesh, log_facts, matrix_facts, snapshot_facts
    from ..files.sources import holds_snapshots
    from ..report.descriptions import describe_mesh, describe_model

    with open(path, "rb") as file:
        start = file.read(64)
    if path.suffix.lower() == ".safetensors" or start[4:9] == b"\0\0\0\0{":
        return describe_model(path)
    if {".mtx", ".mm"} & {suffix.lower() for suffix in path.suffixes} or b"matrixmarket" in start.lower():
        return columns([("Matrix", str(path)), *matrix_facts(path)], 2)
    # Many formats hold a mesh, snapshots or both. It is enough that one of them can be read.
    parts, faults = [], []
    readers = [describe_mesh] * (has_mesh(path) or not holds_snapshots(path))
    for describe in readers + [lambda path: columns(snapshot_facts(path), 2)] * holds_snapshots(path):
        try:
            parts.append(describe(path))
        except ValueError as error:
            faults.append(error)
    if not parts and not has_mesh(path):
        with suppress(ValueError):
            return columns(log_facts(path), 2)
    if not parts:
        raise faults[0]
    if faults and has_mesh(path) and path.suffix.lower() != ".dat":
        parts.append(printable(faults[0]))
    return "\n".join(parts)
