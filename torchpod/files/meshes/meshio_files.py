"""Calling meshio's readers so that they neither print, exit nor wait for ever at the end of a file."""

import io
import re
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from torchpod.files.meshes.truncation import check_complete
from torchpod.files.reading import Refusal
from torchpod.files.text import decode, encoding_of

if TYPE_CHECKING:
    import meshio
    from _typeshed import WriteableBuffer

# These readers can loop for ever on a file that is cut short. Each takes an open file of the given mode.
_LOOPING = {"ansys": "rb", "mdpa": "rb", "ply": "rb", "nastran": "r", "off": "r", "tecplot": "r"}
# Patterns, and what replaces them, by which valid files get past meshio's readers.
_REWRITES = [
    ("medit", rb"(MeshVersionFormatted\s+)[01]", rb"\g<1>2"),  # It would round the text to float32.
    ("nastran", rb"(?s)\A(?!.*BEGIN BULK)", b"BEGIN BULK\n"),  # Gmsh writes the bulk data alone.
    ("nastran", rb"(?m)^ (?= {7} *\S)", b"+"),  # It overlooks continuation lines that have no mark.
    ("obj", rb"(?m)^v[nt] .*", b""),  # It wants as many of these as there are vertices.
    # Its reader of version 5.1 fails on structured grids, which that version did not change.
    ("vtk", rb"\A(# vtk DataFile Version )5\.1(?=(\s.*){2}\s+DATASET (STRUCT|RECTI))", rb"\g<1>4.2"),
]
_ONE_AT_A_TIME = threading.Lock()


class _EndingFile(io.FileIO):
    """A file that fails when it is asked for more, again and again, at its end."""

    empty_reads = 0

    def readinto(self, buffer: "WriteableBuffer") -> int | None:
        count = super().readinto(buffer)
        self.empty_reads = 0 if count else self.empty_reads + 1
        if self.empty_reads > 100:
            raise EOFError("the file ends too soon")
        return count


def meshio_format(path: Path) -> str | None:
    import meshio

    for suffix, formats in meshio.extension_to_filetypes.items():
        if path.name.lower().endswith(suffix) and suffix != ".svg":
            return "ansys" if suffix == ".msh" else formats[0]
    return None


def load(path: Path, file_format: str) -> "meshio.Mesh":
    if file_format == "wkt":
        return _read_wkt(decode(path.read_bytes()))
    with tempfile.TemporaryDirectory() as folder, _silence():
        path = _prepared(path, file_format, Path(folder))
        mesh = _read(path, file_format)
        check_complete(path, file_format, sum(len(cells) for cells in mesh.cells))
    return mesh


def check_vtk_cells(path: Path, mesh: "meshio.Mesh") -> None:
    """meshio passes over the cells of a legacy file that it does not know."""
    stated = sum(int(count) for count in re.findall(rb"(?m)^CELL_TYPES +(\d+)", path.read_bytes()))
    if (missing := stated - sum(len(cells) for cells in mesh.cells)) > 0:
        raise skipped_cells(missing, stated)


def skipped_cells(count: int, total: int) -> Refusal:
    return Refusal(
        f"{count} of its {total} cells cannot be read: it is cut short, or they are of a type that "
        "meshio skips. Export it again, tetrahedralized or triangulated."
    )


@contextmanager
def _silence() -> Iterator[None]:
    """meshio's remarks have no switch, and in a notebook they bypass standard error."""
    from meshio import _common

    with _ONE_AT_A_TIME, warnings.catch_warnings(action="ignore"):
        console, _common.Console = _common.Console, partial(_common.Console, quiet=True)
        try:
            yield
        finally:
            _common.Console = console


def _read_wkt(text: str) -> "meshio.Mesh":
    """meshio's pattern for this format backtracks without end on an exponent or a missing bracket."""
    import meshio

    if not re.match(r"\s*TIN\b", text) or text.count("(") != text.count(")"):
        raise Refusal("it is not a complete TIN. Export it again.")
    rings = [[corner.split() for corner in ring.split(",")] for ring in re.findall(r"\(([^()]+)\)", text)]
    corners = np.array(rings, float).reshape(len(rings), 4, -1)[:, :3, :3]
    points, cells = np.unique(np.concatenate(corners), axis=0, return_inverse=True)
    return meshio.Mesh(points, {"triangle": cells.reshape(-1, 3)})


def _prepared(path: Path, file_format: str, folder: Path) -> Path:
    """The file, or a copy of it that meshio can read."""
    original = path.read_bytes()
    data = _as_plain_text(original)
    for name, pattern, replacement in _REWRITES:
        if name == file_format:
            data = re.sub(pattern, replacement, data)
    if data == original:
        return path
    copy = folder / path.name.lower()
    copy.write_bytes(data)
    return copy


def _as_plain_text(data: bytes) -> bytes:
    """Text of any kind as clean UTF-8, and other data as it is."""
    if encoding_of(data) is None or re.search(rb"\nBINARY\s|format binary", data):
        return data
    return (decode(data, strict=False).rstrip() + "\n").encode()


def _read(path: Path, file_format: str) -> "meshio.Mesh":
    from meshio._helpers import reader_map  # meshio.read prints and exits when a reader fails.

    reader = reader_map[file_format]
    if file_format in _LOOPING:
        with io.BufferedReader(_EndingFile(path)) as stream:
            return reader(stream if _LOOPING[file_format] == "rb" else io.TextIOWrapper(stream, "utf-8"))
    return reader(str(path))
