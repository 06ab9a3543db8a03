"""The files that a path stands for, and which reader of snapshots each goes to."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from torchpod.errors import choices
from torchpod.files.arrays.formats import SUFFIXES, holds_arrays, open_arrays
from torchpod.files.arrays.snapshots import array_source
from torchpod.files.fields import Source
from torchpod.files.meshes.exodus import EXODUS_SUFFIXES, open_exodus
from torchpod.files.meshes.exodus_fields import exodus_source
from torchpod.files.meshes.meshio_files import meshio_format
from torchpod.files.meshes.vtk import collection, vtk_source
from torchpod.files.meshes.xdmf_fields import xdmf_source
from torchpod.files.reading import PathLike, Refusal, reading
from torchpod.files.series import series_files
from torchpod.files.tables.parsing import parse_table
from torchpod.files.tables.snapshots import table_source

Paths = PathLike | Iterable[PathLike]

_TABLES = (".csv", ".tsv", ".txt", ".dat")
_VTK = (".vtu", ".vtk")
_STRUCTURED_VTK = (".vti", ".vtr", ".vts")
_XDMF = (".xdmf", ".xmf")
_COLLECTIONS = (".pvd", ".series")
_PLAIN = (*SUFFIXES, *_TABLES, *_VTK, *_XDMF)
# What a folder stands for: the first of these that it holds. A .pvtu lists the VTU files beside it, and
# an Exodus file beside others is their mesh.
_IN_A_FOLDER = ((".pvtu",), _PLAIN, _COLLECTIONS, EXODUS_SUFFIXES)


@dataclass(frozen=True)
class Entry:
    """One file of a series, or the pieces of one step. `time` is what a collection lists it under."""

    files: tuple[Path, ...]
    time: float | None = None


def holds_snapshots(file: Path) -> bool:
    suffixes = {suffix for group in (*_IN_A_FOLDER, _STRUCTURED_VTK) for suffix in group}
    return (
        file.suffix.lower() in suffixes
        or _is_table(file)
        or (meshio_format(file) is None and holds_arrays(file))
    )


def list_entries(path: Paths) -> list[Entry]:
    """Of a file, a collection, a folder, a pattern or a list, in order."""
    suffixes: tuple[str, ...] = _PLAIN
    if isinstance(path, str | os.PathLike) and os.path.isdir(folder := os.path.expanduser(path)):
        present = {Path(name).suffix.lower() for name in os.listdir(folder)}
        suffixes = next((g for g in (*_IN_A_FOLDER, _STRUCTURED_VTK) if present.intersection(g)), _PLAIN)
    files = series_files(path, suffixes) or [Path(path)]  # type: ignore[arg-type]
    if len(files) > 1 or files[0].suffix.lower() not in _COLLECTIONS:
        return [Entry((file,)) for file in files]
    with reading(files[0], "a ParaView collection") as file:
        return [Entry(tuple(pieces), time) for time, pieces in collection(file).items()]


def run_entries(path: Paths) -> list[Entry]:
    """With their times, where a collection tells them. A folder that has one collection stands for it."""
    if isinstance(path, str | os.PathLike) and (folder := Path(path).expanduser()).is_dir():
        found = [
            f for f in folder.iterdir() if f.suffix.lower() in _COLLECTIONS and not f.name.startswith(".")
        ]
        path = found[0] if len(found) == 1 else path
    return _with_listed_times(list_entries(path))


def _with_listed_times(entries: list[Entry]) -> list[Entry]:
    """Gives VTK files the times under which a collection in their folder lists them all."""
    first = entries[0].files[0]
    if entries[0].time is not None or first.suffix.lower() not in (*_VTK, ".pvtu"):
        return entries
    for index in sorted(file for suffix in _COLLECTIONS for file in first.parent.glob(f"*{suffix}")):
        with suppress(ValueError), reading(index, "a ParaView collection") as file:
            times = {piece.resolve(): time for time, pieces in collection(file).items() for piece in pieces}
            timed = [Entry(entry.files, times.get(entry.files[0].resolve())) for entry in entries]
            if all(entry.time is not None for entry in timed):
                return timed
    return entries


@contextmanager
def open_source(entry: Entry) -> Iterator[Source]:
    """Whatever goes wrong in the block is told as a fault of the file."""
    with reading(entry.files[0], "snapshots") as file:
        suffix = file.suffix.lower()
        if suffix in (*_VTK, ".pvtu"):
            yield vtk_source([file, *entry.files[1:]])
        elif len(entry.files) > 1:
            raise Refusal(
                "it is one of several parts of a step, which only VTU and VTK files can be. Merge them."
            )
        elif suffix in _XDMF:
            yield xdmf_source(file)
        elif suffix in EXODUS_SUFFIXES:
            with open_exodus(file) as (variables, dim):
                yield exodus_source(variables, dim)
        elif holds_arrays(file):
            with open_arrays(file) as arrays:
                yield array_source(arrays)
        elif _is_table(file):
            yield table_source(parse_table(file.read_bytes()))
        elif suffix in _STRUCTURED_VTK:
            raise Refusal(
                "VTK's structured XML files are not read. Save it as .vtu, or as a legacy .vtk file."
            )
        else:
            known = [suffix for group in _IN_A_FOLDER for suffix in group]
            raise Refusal(f"{suffix!r} is not the suffix of a snapshot format. {choices(suffix, known)}")


def _is_table(file: Path) -> bool:
    """ParaView's u.csv.0 is one too. So is Fluent's report.out, though a folder does not stand for it."""
    return (Path(file.stem) if file.suffix[1:].isdigit() else file).suffix.lower() in (*_TABLES, ".out")
