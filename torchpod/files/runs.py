"""A run in files: its fields and times, found at once, and its values, read when they are asked for."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchpod.errors import choices
from torchpod.files.fields import Request, Snapshots, Source
from torchpod.files.names import named
from torchpod.files.reading import Refusal
from torchpod.files.sources import Entry, Paths, open_source, run_entries

# Takes a field's position among the requests, its snapshots, their values, and their rows among the steps asked for.
Receiver = Callable[[int, Snapshots, np.ndarray, np.ndarray], None]


@dataclass(frozen=True, eq=False)
class RunFiles:
    """`requests` has one field for all the species, or one for each. `counts` has the steps of each entry."""

    entries: list[Entry]
    requests: list[Request]
    counts: list[int]
    times: np.ndarray | None

    def read(self, steps: np.ndarray, receive: Receiver) -> None:
        """Opens only the files that hold the `steps`, which increase."""
        starts = np.cumsum([0, *self.counts])
        for k in np.unique(np.searchsorted(starts, steps, side="right") - 1):
            with open_source(self.entries[k]) as source:
                for field, request in enumerate(self.requests):
                    parts, start = source.read(request), starts[k]
                    if (count := sum(part.count for part in parts)) != self.counts[k]:
                        raise Refusal(
                            f"it holds {count} snapshots of {parts[0].name}, and not {self.counts[k]}. "
                            "If it has changed, read the run again."
                        )
                    for part in parts:
                        rows = np.arange(*np.searchsorted(steps, [start, start + part.count]))
                        if len(rows):
                            receive(field, part, part.load(steps[rows] - start), rows)
                        start += part.count


def find_run(
    path: Paths,
    species: Sequence[str],
    variables: Sequence[str] | None,
    axis: int | None,
    count: int | None,
    sizes: Collection[int],
) -> RunFiles:
    """`count` is the number of times that the user gave, and `sizes` are the likely numbers of points."""
    entries = run_entries(path)
    entries = [replace(e, files=tuple(file.expanduser().absolute() for file in e.files)) for e in entries]
    each = count if len(entries) == 1 else 1 if count == len(entries) else None
    with open_source(entries[0]) as source:
        names = variables or _fields_of(species, source)
        values = {size * (len(species) // len(names)) for size in sizes}
        fields = [name for name in names if name is not None]
        requests = [Request(name, axis, len(entries) > 1, True, each, values, fields) for name in names]
        found = [_steps(source, requests)]
    # Where the first file is one step and the times are known otherwise, the others need not be opened.
    is_told = found[0][0] == 1 and (found[0][1] is None or entries[0].time is not None or each == 1)
    for entry in [] if is_told else entries[1:]:
        with open_source(entry) as source:
            found.append(_steps(source, requests))
    counts = [1] * len(entries) if is_told else [own for own, _ in found]
    clocks = [times for _, times in found if times is not None]
    if entries[0].time is not None and sum(counts) == len(entries):
        return RunFiles(entries, requests, counts, np.array([entry.time for entry in entries]))
    return RunFiles(
        entries, requests, counts, np.concatenate(clocks) if len(clocks) == len(entries) else None
    )


def _fields_of(species: Sequence[str], source: Source) -> Sequence[str | None]:
    """The fields that are named after the species, or else the file's one field."""
    found = [named(source.names, name) for name in species]
    if all(found) and len({own[0] for own in found}) == len(species):
        return [source.names[own[0]] for own in found]
    if len(species) > 1 and any(found) and len(source.names) > 1:
        missing = next((name for name, own in zip(species, found, strict=True) if not own), species[-1])
        raise Refusal(
            f"it has no field for the species {missing!r}. Give variables= a field for each species. "
            f"{choices(missing, source.names[:50])}"
        )
    return [None]


def _steps(source: Source, requests: list[Request]) -> tuple[int, np.ndarray | None]:
    """The number of steps and their times, in which all the fields must agree."""
    found = []
    for request in requests:
        parts = source.read(request)
        clocks = [part.times for part in parts if part.times is not None]
        count, times = (
            sum(part.count for part in parts),
            np.concatenate(clocks) if len(clocks) == len(parts) else None,
        )
        if count == 0:
            raise Refusal("it holds no values. Save it again.")
        found.append((count, times))
        if count != found[0][0] or not np.array_equal(np.asarray(times), np.asarray(found[0][1])):
            raise Refusal(
                f"{requests[0].variable!r} and {request.variable!r} are not saved at the same times "
                f"({found[0][0]} and {count} of them). Save all the species at every step."
            )
    return found[0]
