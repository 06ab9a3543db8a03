"""What `torchpod info` says of a table: the meaning that each column is given."""

import numpy as np

from torchpod.files.fields import listed, span
from torchpod.files.tables.header import sort_columns
from torchpod.files.tables.parsing import Table

_LISTED = 12  # names of columns


def table_facts(table: Table) -> list[tuple[str, str]]:
    facts = [("Rows", f"{len(table.values):,}, of {table.values.shape[1]:,} columns")]
    if table.names is None:
        return [*facts, ("Header", "none")]
    columns = sort_columns(table)
    roles = {"Coordinates": columns.coordinates, "Indices": columns.indices, "Not values": columns.parameters}
    facts += listed(
        "Times", [f"{table.name(k)!r}: {span(np.unique(table.values[:, k]))}" for k in columns.times]
    )
    for label, members in (roles | {"Values": columns.values}).items():
        more = f" and {len(members) - _LISTED:,} more" if len(members) > _LISTED else ""
        facts += (
            [(label, ", ".join(repr(table.name(k)) for k in members[:_LISTED]) + more)] if members else []
        )
    return facts
