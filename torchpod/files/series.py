"""The files of a numbered series, in the order of their numbers."""

import glob
import os
import re
from collections.abc import Collection, Iterable
from decimal import Decimal
from pathlib import Path

from torchpod.files.reading import PathLike

# A dash is a minus sign only where it cannot be a separator: in "t=-1" and "u_-1", but not in "u-1".
_NUMBER = re.compile(r"((?:(?<![^_= ])-)?\d+(?:\.\d+)?(?:[eE][-+]\d+)?)")


def series_files(source: PathLike | Iterable[PathLike], suffixes: Collection[str]) -> list[Path] | None:
    """The files of a list, a folder or a glob pattern, or None for the name of a single file."""
    if not isinstance(source, str | os.PathLike):
        listed = list(source) if isinstance(source, Iterable) else [source]
        if not all(isinstance(item, str | os.PathLike) for item in listed):
            raise TypeError(
                f"path must name a file, a folder or a pattern, or list files: got {source!r:.80}."
            )
        if not listed:
            raise ValueError("path is an empty list. Give at least one file.")
        files = [Path(item) for item in listed]
        return _in_order(files) if len({_pattern(file) for file in files}) == 1 else files
    path = Path(os.path.expanduser(source))
    if os.path.isdir(path):
        files = _in_folder(path, suffixes)
    elif os.path.exists(path) or not re.search(r"[*?[]", str(path)):
        return None
    else:
        root = next(parent for parent in path.parents if os.path.isdir(parent))
        names = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)
        files = [root / name for name in sorted(names) if (root / name).is_file()]
    if not files:
        raise FileNotFoundError(f"There are no snapshot files at {source}. Check the path.")
    examples = {_pattern(file): file.name for file in reversed(files)}
    if len(examples) > 1:
        raise ValueError(
            f"The files at {source} are not one numbered series: there are {sorted(examples.values())[:6]}. "
            "Give a pattern that matches one series, or a list of the files in order."
        )
    return _in_order(files)


def _in_folder(folder: Path, suffixes: Collection[str]) -> list[Path]:
    """Files of another type than the numbered ones, such as a README.txt, are left out."""
    files = [f for f in sorted(folder.iterdir()) if f.suffix.lower() in suffixes and f.is_file()]
    files = [file for file in files if not file.name.startswith((".", "~$"))]
    indexed = {file.stem for file in files if file.suffix.lower() in (".xdmf", ".xmf")}
    files = [file for file in files if not (file.stem in indexed and file.suffix.lower() == ".h5")]
    numbered = {file.suffix.lower() for file in files if _NUMBER.search(file.stem)}
    return [file for file in files if not numbered or file.suffix.lower() in numbered]


def _pieces(file: Path) -> list[str]:
    """Text and numbers in turn. The numbers of folders count too, as in 0.5/u.csv."""
    return _NUMBER.split(" ".join([*file.parent.parts, file.stem]))


def _pattern(file: Path) -> tuple[str, ...]:
    return (*_pieces(file)[::2], file.suffix.lower())


def _in_order(files: list[Path]) -> list[Path]:
    columns = [_keys(numbers, files) for numbers in zip(*(_pieces(f)[1::2] for f in files), strict=True)]
    by_key: dict[tuple[Decimal, ...], Path] = {}
    for index, file in enumerate(files):
        key = tuple(column[index] for column in columns)
        if key in by_key:
            raise ValueError(f"{by_key[key]} and {file} have the same number. Leave out or rename one.")
        by_key[key] = file
    return [by_key[key] for key in sorted(by_key)]


def _keys(numbers: tuple[str, ...], files: list[Path]) -> list[Decimal]:
    """Decimals, unless the digits after the point are a counter, as in 0.8, 0.9, 0.10."""
    parts = [number.partition(".") for number in numbers]
    tails = [tail for _, _, tail in parts]
    if all(tail.isdigit() for tail in tails) and len({len(tail) for tail in tails}) > 1:
        # A program that prints decimals to a varying length never ends them in a zero.
        padded = [k for k, tail in enumerate(tails) if len(tail) > 1 and tail.endswith("0")]
        counts = sorted({int(tail) for tail in tails})
        steps = {b - a for a, b in zip(counts, counts[1:], strict=False)}
        is_counter = len({head for head, _, _ in parts}) == 1 and len(steps) == 1
        if padded and is_counter and (steps == {1} or len(counts) > 2):
            return [Decimal(tail) for tail in tails]
        as_decimals = sorted(numbers, key=Decimal)
        if padded and as_decimals != sorted(numbers, key=lambda n: [int(p) for p in n.split(".")]):
            other = next(k for k, tail in enumerate(tails) if len(tail) != len(tails[padded[0]]))
            raise ValueError(
                f"The order of {files[padded[0]]} and {files[other]} is ambiguous: the digits after the "
                "point may be decimals or a counter. Rename the files with equally many digits."
            )
    return [Decimal(number) for number in numbers]
