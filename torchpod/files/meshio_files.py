"""Calling meshio's readers so that they neither print, exit nor wait for ever at the end of a file."""

import contextlib
import io
import re
import tempfile
import threading
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torchpod.files.reading import Refusal
from torchpod.files.text import decode, encoding_of
from torchpod.files.truncation import check_complete

# These readers can loop for ever on a file that is cut short. Each takes an open file of the given mode.
_LOOPING = {"ansys": "rb", "mdpa": "rb", "ply": "rb", "nastran": "r", "off": "r", "tecplot": "r"}
_ONE_AT_A_TIME = threading.Lock()


class _Finite(io.FileIO):
    """A file that fails when it is asked for more, again and again, at its end."""

    empty_reads = 0

    def readinto(self, buffer: Any) -> int | None:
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


def load(path: Path, file_format: str) -> Any:
    """The meshio.Mesh in a file."""
    if file_format == "wkt":
        return _read_wkt(decode(path.read_bytes()))
    remarks = io.StringIO()
    with (
        tempfile.TemporaryDirectory() as folder,
        _ONE_AT_A_TIME,
        warnings.catch_warnings(action="ignore"),
        contextlib.redirect_stderr(remarks),  # meshio's warnings have no switch.
    ):
        if file_format != "xdmf":  # It finds its arrays by its own path.
            path = _as_plain_text(path, Path(folder))
        mesh = _read(path, file_format)
        check_complete(path, file_format, sum(len(cells) for cells in mesh.cells))
    if "cannot handle" in " ".join(remarks.getvalue().split()):
        raise Refusal("some of its cells are of a type that meshio skips. Tetrahedralize or triangulate it.")
    return mesh


def _read_wkt(text: str) -> Any:
    """meshio's pattern for this format backtracks without end on an exponent or a missing bracket."""
    import meshio

    if not re.match(r"\s*TIN\b", text) or text.count("(") != text.count(")"):
        raise Refusal("it is not a complete TIN. Export it again.")
    rings = [[corner.split() for corner in ring.split(",")] for ring in re.findall(r"\(([^()]+)\)", text)]
    corners = np.array(rings, float).reshape(len(rings), 4, -1)[:, :3, :3]
    points, cells = np.unique(np.concatenate(corners), axis=0, return_inverse=True)
    return meshio.Mesh(points, {"triangle": cells.reshape(-1, 3)})


def _as_plain_text(path: Path, folder: Path) -> Path:
    """A copy in clean UTF-8 if the file is text of any other kind, or else the file."""
    data = path.read_bytes()
    if encoding_of(data) is None or re.search(rb'\nBINARY\s|format binary|encoding="raw"', data):
        return path
    if data.startswith(b"<?xml") and not data.isascii():  # It declares its encoding.
        return path
    text = re.sub(r"^\s*<\?xml[^>]*>", "", decode(data, strict=False), count=1)
    if (clean := (text.rstrip() + "\n").encode()) == data:
        return path
    copy = folder / path.name.lower()
    copy.write_bytes(clean)
    return copy


def _read(path: Path, file_format: str) -> Any:
    from meshio._helpers import reader_map  # meshio.read prints and exits when a reader fails.

    reader = reader_map[file_format]
    if file_format in _LOOPING:
        with io.BufferedReader(_Finite(path)) as stream:
            return reader(stream if _LOOPING[file_format] == "rb" else io.TextIOWrapper(stream, "utf-8"))
    return reader(str(path))
