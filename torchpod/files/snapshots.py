"""Snapshots that other programs made."""

from numbers import Integral

import numpy as np
import torch

from torchpod.files.fields import Points, Request
from torchpod.files.reading import Refusal
from torchpod.files.sources import Paths, list_entries, open_source


def read_snapshots(path: Paths, *, variable: str | None = None, axis: int | None = None) -> torch.Tensor:
    """Snapshots (N, n), float64 on the CPU, from a file or from a series of them.

    A series is a glob pattern, a folder or a list, and is read in the order of the numbers in its names.
    `variable` names the array, column or field, and `axis` is the file's time or sample axis. Either may be
    left out where the file decides it. Further axes are flattened, the last one fastest.

    The values stay in the file's own order. For a run to reduce, `FullModel.read_run` puts them in the model's.
    """
    if not isinstance(variable, str | None):
        raise TypeError(f"variable={variable!r} must be the name of an array, a column or a field.")
    check_axis(axis)
    entries = list_entries(path)
    request, first = Request(variable, axis, in_series=len(entries) > 1), entries[0].files[0]
    blocks: list[np.ndarray] = []
    first_points = None
    for entry in entries:
        with open_source(entry) as source:
            for snapshots in source.read(request):
                block = snapshots.load(np.arange(snapshots.count)) if snapshots.count else np.empty(0)
                if not block.size:
                    raise Refusal("it holds no values. Save it again.")
                block = block.reshape(len(block), -1)
                if not blocks:
                    first_points = snapshots.points()
                elif block.shape[1] != blocks[0].shape[1]:
                    raise Refusal(
                        f"its snapshots have {block.shape[1]} values, but the first of {first} has "
                        f"{blocks[0].shape[1]}. Interpolate the series to one mesh."
                    )
                elif not _same_points(snapshots.points(), first_points):
                    other = "its first step" if entry is entries[0] else first
                    raise Refusal(
                        f"its points are not those of {other}, or are in another order. Interpolate the "
                        "series to one mesh, or read it with FullModel.read_run, which goes by coordinates."
                    )
                blocks.append(block)
    whole = blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
    return torch.from_numpy(np.require(whole, np.float64, ["C", "W"]))


def check_axis(axis: object) -> None:
    if isinstance(axis, bool) or not isinstance(axis, Integral | None):
        raise TypeError(f"axis={axis!r} must be a whole number, such as 0 or 1.")


def _same_points(points: Points | None, first: Points | None) -> bool:
    if points is None or first is None or points is first:
        return True
    a, b = points.coordinates, first.coordinates
    return a.shape == b.shape and not (abs(a - b) > 1e-5 * np.ptp(b, axis=0).max()).any()
