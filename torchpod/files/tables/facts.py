"""What `torchpod info` says of a table: the meaning that each column is given."""

from dataclasses import replace

import numpy as np

from torchpod.files.fields import listed, span
from torchpod.files.reading import Refusal
from torchpod.files.tables.header import AT_TIME, header_times, sort_columns
from torchpod.files.tables.parsing import Table
from torchpod.files.tables.times import Times, find_times, stamp_columns

_LISTED = 12  # names of columns


def table_facts(table: Table) -> list[tuple[str, str]]:
    facts = [("Rows", f"{len(table.values):,}, of {table.values.shape[1]:,} columns")]
    stamps = stamp_columns(table)
    if table.names is None and not stamps:
        return [*facts, ("Header", "none")]
    columns = sort_columns(replace(table, notes=table.notes | set(stamps)))
    times = {k: span(np.unique(table.values[:, k])) for k in columns.times if k not in stamps}
    try:
        found = find_times(table, columns.values + columns.parameters)
    except Refusal as refusal:
        found, lines = None, [f"not read as a signal's: {refusal}"]
    else:
        lines = []
    if found is not None:
        times.pop(found.columns[0], None)
        lines = [_described(table, found)]
    if steps := [k for k in columns.values if AT_TIME.search(table.name(k))]:
        lines.append(f"in the header: {span(np.unique(header_times(table, steps)))}")
    facts += listed("Times", lines + [f"{table.name(k)!r}: {text}" for k, text in times.items()])
    roles = {"Coordinates": columns.coordinates, "Indices": columns.indices, "Not values": columns.parameters}
    # Snapshots take a column such as "Minutes" for values, so it is listed with them too.
    for label, members in (roles | {"Values": columns.values}).items():
        more = f" and {len(members) - _LISTED:,} more" if len(members) > _LISTED else ""
        facts += (
            [(label, ", ".join(repr(table.name(k)) for k in members[:_LISTED]) + more)] if members else []
        )
    return facts


def _described(table: Table, times: Times) -> str:
    text = f"{' and '.join(repr(table.name(k)) for k in times.columns)}: {span(np.unique(times.values))}"
    if times.from_stamps:
        return f"{text} s; the first is {table.text(0, times.columns)!r}"
    return f"{text}, in {times.unit!r}" if times.unit else text
