"""Finding a study, by its path or by the name of one that ships, and reading its TOML."""

import os
import re
import tomllib
from pathlib import Path

from ..errors import choices
from ..files.text import read_text
from .keys import Toml

_EXAMPLES = Path(__file__).parent / "examples"
_HINTS = {
    r"[\u201c\u201d\u201e\u2018\u2019]": 'Type plain quotes, as in "text".',
    r"[\xa0\u2000-\u200b\u202f\ufeff]": "It holds an invisible character, such as a no-break space. Retype it.",
    r"^(?:[^\"'#=]*|[^\"'#]*[{,][^\"'#=]*)(?![\0-\x7f])\w[^\"'#=]*[=\]]": (
        'TOML takes a name with letters beyond ASCII only in quotes, as in "β" = 1 or grid."β" = [1, 2].'
    ),
    r"[=\[,]\s*(?:[\d.]+[eE])?[\u2212\u2013]\s*\d": "Type the minus sign as a plain hyphen, as in -1e-3.",
    r"[=\[,]\s*[-+]?[\d.]+\s*(?:[dD][-+]?\d|[*x×·⋅]\s*10\s*(?:\^|\*\*|[⁻⁰¹²³⁴-⁹]))": (
        "Write an exponent with e, as in 2.5e-3."
    ),
    r'"[^"]*\\': "Write paths with / and not with \\.",
    r"=\s*-?\d+,\d": "Write numbers with a decimal point, as in 2.75.",
    r"[=\[,]\s*-?(\.\d|\d+\.(?!\d))": "A number needs a digit on both sides of its point, as in 0.5 and 1.0.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"^[^=]+=[^\"'\[{#]*(?:[*/·×]|[^\W0-9_])": (
        'Put formulas and names in quotes, as in u = "k*u". A parameter takes a plain number.'
    ),
}


def shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_EXAMPLES.glob("*.toml"), key=lambda path: path.stem)}


def find(study: str | os.PathLike[str]) -> Path:
    """A file wins over a shipped study of the same name."""
    if not isinstance(study, str | os.PathLike):
        raise TypeError(f"study must be the path of a TOML file or a shipped name, not {study!r:.60}.")
    path, name = Path(study).expanduser(), os.fspath(study)
    if name in shipped() and not path.is_file():
        return shipped()[name]
    if not path.exists() and not path.suffix and name == path.name:
        nearby = [file.name for file in sorted(Path().glob("*.toml")) if file.stem == name]
        raise FileNotFoundError(
            f"{name!r} is neither a file nor a study that ships. {choices(name, [*nearby, *shipped()])}"
        )
    return path


def read_toml(path: Path) -> dict[str, Toml]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError(f"{path} is nested too deeply to be a study.") from None
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}.{_advice(text, str(error))}") from None


def _advice(text: str, error: str) -> str:
    found = re.search(r"at line (\d+)", error)
    line = (text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2])[:200]
    if re.search("overwrite|twice|Duplicate", error):
        hint = "Give each key and each table once."
    else:
        hint = next((hint for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
    return f" {hint}".rstrip() + f"\n    {line.strip()}"
