"""What every reader does first and last: find the file, and name it in whatever goes wrong."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchpod.errors import choices

PathLike = str | os.PathLike[str]


class Refusal(ValueError):
    """A cause and its remedy, worded to follow "Cannot read <file>: "."""


def existing_file(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the name of a file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(path))
    if not os.path.exists(file):
        siblings = sorted(file.parent.glob(f"*{file.suffix}")) if file.suffix[1:].isalnum() else []
        hint = choices(file.name, [s.name for s in siblings]) if 0 < len(siblings) <= 12 else ""
        raise FileNotFoundError(f"The file {path} does not exist. {hint or 'Check the path.'}")
    if not file.is_file():
        raise ValueError(f"Cannot read {path}: it is a folder or a device. Give the name of a file.")
    return file


@contextmanager
def reading(path: PathLike, kind: str) -> Iterator[Path]:
    """Yields the file, and turns any failure to read it as `kind` into a ValueError that names it."""
    file = existing_file(path)
    try:
        with open(file, "rb") as stream:
            start = stream.read(64)
        if not start:
            raise Refusal("it is empty. Save it again.")
        if start.startswith(b"version https://git-lfs"):
            raise Refusal("it is a Git LFS pointer and not the data. Run `git lfs pull`.")
        yield file
    except Refusal as refusal:
        raise ValueError(f"Cannot read {path}: {refusal}") from None
    except UserWarning:  # the user has asked for warnings to be errors
        raise
    except PermissionError as error:
        raise ValueError(f"Cannot read {path}: permission is denied. Make it readable.") from error
    except FileNotFoundError as error:
        raise FileNotFoundError(
            f"Cannot read {path}: it needs a file that is missing ({error.filename or error}). "
            "Keep the two together."
        ) from error
    except Exception as error:  # Parsers answer a damaged file with any exception at all.
        detail = f"{type(error).__name__}: {error}"[:200].rstrip(": ")
        raise ValueError(
            f"Cannot read {path} as {kind}: it is damaged, cut short or in a form that is not supported "
            f"({detail}). Export it again, or in another format."
        ) from error
