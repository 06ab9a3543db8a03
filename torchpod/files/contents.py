"""What a file of snapshots, arrays or a matrix holds, as (label, text) for a person to read."""

from pathlib import Path

import numpy as np
import scipy.sparse as sp

from torchpod.files.arrays.matrix_market import read_matrix_market
from torchpod.files.fields import span
from torchpod.files.meshes.exodus import EXODUS_SUFFIXES
from torchpod.files.meshes.meshio_files import meshio_format
from torchpod.files.reading import reading
from torchpod.files.sources import Paths, open_source, run_entries
from torchpod.files.tables.facts import table_facts
from torchpod.files.tables.parsing import parse_table


def has_mesh(file: Path) -> bool:
    """Whether its format is one of meshes."""
    return file.suffix.lower() in (*EXODUS_SUFFIXES, ".pvtu") or meshio_format(file) is not None


def snapshot_facts(path: Paths) -> list[tuple[str, str]]:
    """Of a series, the fields are those of its first file."""
    entries = run_entries(path)
    with open_source(entries[0]) as source:
        facts = source.facts()
    if entries[0].time is not None:
        times = np.array([entry.time for entry in entries])
        facts = [*(fact for fact in facts if fact[0] != "Time"), ("Times", span(times))]
    elif len(entries) > 1:
        with open_source(entries[-1]) as source:
            last = [text for label, text in source.facts() if label in ("Time", "Times")]
        facts += [("In the last file", last[0])] if last else []
        facts += [] if any(label in ("Time", "Times") for label, _ in facts) else [("Times", "none")]
    if len(entries) == 1:
        return facts
    return [
        ("Files", f"{len(entries):,}, from {entries[0].files[0].name} to {entries[-1].files[0].name}"),
        *facts,
    ]


def log_facts(path: Path) -> list[tuple[str, str]]:
    """Of a table as the reader of signals takes it, whatever its suffix."""
    with reading(path, "a table") as file:
        return table_facts(parse_table(file.read_bytes(), several_columns=True))


def matrix_facts(path: Path) -> list[tuple[str, str]]:
    with reading(path, "a matrix") as file:
        matrix = sp.csr_array(read_matrix_market(file))
    rows, columns = matrix.shape
    symmetric = rows == columns and not (matrix != matrix.T).nnz
    return [
        ("Shape", f"({rows}, {columns}), {'symmetric' if symmetric else 'not symmetric'}"),
        ("Entries", f"{matrix.count_nonzero():,} that are not zero"),
    ]
