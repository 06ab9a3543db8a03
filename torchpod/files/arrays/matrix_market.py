"""Matrix Market files, plain or compressed."""

import bz2
import gzip
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from torchpod.files.reading import Refusal
from torchpod.files.text import decode

_MIRROR_SIGN = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


def read_matrix_market(file: Path) -> sp.coo_array:
    """SciPy's reader takes 1,5 for 1 and doubles the entries of a symmetric matrix that is stored whole."""
    data = file.read_bytes()
    if data.startswith((b"\x1f\x8b", b"BZh")):
        data = bz2.decompress(data) if data.startswith(b"BZh") else gzip.decompress(data)
    lines = [(n, line.strip()) for n, line in enumerate(decode(data, strict=False).split("\n"), 1)]
    banner = next((line for _, line in lines if line), "").lower().split()
    if len(banner) < 5 or banner[0].lstrip("%") != "matrixmarket" or banner[4] not in _MIRROR_SIGN:
        raise Refusal(
            "it does not begin with a line such as '%%MatrixMarket matrix coordinate real general'. "
            "Save it as Matrix Market, npz, npy, MAT or HDF5."
        )
    layout, kind, sign = banner[2], banner[3], _MIRROR_SIGN[banner[4]]
    if kind == "complex":
        raise Refusal("it is complex. Save a real matrix.")
    (_, sizes), *body = [(n, line) for n, line in lines if line and not line.startswith("%")]
    height, width, *count = map(int, sizes.split())
    if layout == "array":
        values = _numbers(body, 1)[:, 0]
        _check_count(len(values), height * (height + sign) // 2 if sign else height * width)
        columns, rows = (
            np.triu_indices(height, int(sign < 0)) if sign else divmod(np.arange(len(body)), height)
        )
    else:
        table = _numbers(body, 2 if kind == "pattern" else 3)
        _check_count(len(table), count[0])
        indices = table[:, :2] - 1
        if (outside := ~((indices >= 0) & (indices < (height, width)) & (indices % 1 == 0)).all(1)).any():
            raise Refusal(
                f"line {body[outside.argmax()][0]} is outside a {height} x {width} matrix. "
                "Count rows and columns from 1."
            )
        rows, columns = indices.astype(np.int64).T
        values = np.ones(len(table)) if kind == "pattern" else table[:, 2]
    matrix = sp.coo_array((values, (rows, columns)), shape=(height, width))
    if not sign:
        return matrix
    off = rows != columns
    mirror = sp.coo_array((sign * values[off], (columns[off], rows[off])), shape=(height, width))
    if matrix.multiply(mirror).count_nonzero():
        raise Refusal(f"it is marked {banner[4]} but stores both triangles. Mark it 'general'.")
    return matrix + mirror


def _check_count(found: int, announced: int) -> None:
    if found != announced:
        raise Refusal(f"it announces {announced} entries but has {found}. Export it again.")


def _numbers(lines: list[tuple[int, str]], width: int) -> np.ndarray:
    table = np.empty((len(lines), width))
    for row, (number, line) in enumerate(lines):
        try:
            words = line.lower().replace("d", "e").split()  # Fortran writes 1.0D+00.
            if len(words) != width:
                raise ValueError
            table[row] = [float(word) for word in words]
        except ValueError:
            raise Refusal(
                f"line {number} is {line[:60]!r}. Write {width} numbers a line, with decimal points."
            ) from None
    return table
