"""What the name of a column or an array says that it holds."""

import re
import unicodedata
from collections.abc import Sequence

_SECONDS = r"s|secs?|seconds?|sekunden"
_TIME_UNITS = (
    rf"(?i:{_SECONDS}|[mnpfuµμk]s|msec|(?:milli|micro|nano)seconds?|mins?|minutes?|h|hrs?|hours?|d|days?"
    r"|a|yrs?|years?|millis|micros|minuten|stunden)"
)
_LENGTH_UNITS = r"(?i:[mcdnuµμk]?m|(?:milli|centi|micro|kilo)?met(?:er|re)s?|microns?|in|inch|ft)"
_OTHER_UNITS = r"(?i:[mkuµμ]?(?:W|V|A|J|N|Pa|g|mol|Hz)|K|°?C|deg_?[CF]?|bar|rpm|pct)"
_BRACKETS = r"\s*(?:\(.*\)|\[.*\])"
# In "x/mm" and "x in mm" anything is a unit. In "x_mm" only a known one is, since "x_left" is a name.
_SPELLED = r"\s*/\s*\S+|\s+(?i:in)\s+\S+"


def _with_unit(name: str, units: str) -> re.Pattern[str]:
    return re.compile(rf"(?:{name})(?P<unit>{_BRACKETS}|{_SPELLED}|(?:[_ -]|_in_|, ){units})?")


# A capital T is a temperature, unless a unit of time stands beside it. T_s is that of a surface.
TIME = _with_unit(
    rf"t|tt|(?i:times?|time[_ ]?value|(?:elapsed|flow|physical|sim|simulation|solution|total)[-_ ]?times?)"
    rf"|T(?=\s*(?:[(\[/]| in | IN )\s*{_TIME_UNITS}\s*[)\]]?$)",
    _TIME_UNITS,
)
DATE = re.compile(
    rf"(?i:date(?:[-_ /]?time)?|time[-_ ]?stamp|datum|uhrzeit|zeitstempel)(?:{_BRACKETS}|[_ ]utc)?"
)
_PLACE = r"points?|coord(?:inate)?s?|pos(?:ition)?|location|node"
COORDINATE = _with_unit(
    rf"(?i:(?P<letter>[xyz])(?:[-_ ]?(?:{_PLACE}|mesh|grid))?|(?:{_PLACE})[-:_ .\[]?(?P<after>[xyz])\]?"
    r"|(?:points|coord(?:inate)?s)[:_ ](?P<digit>[012])|coor(?P<from_one>[123]))",
    _LENGTH_UNITS,
)
RADIUS = _with_unit(r"r|R|(?i:radius)", _LENGTH_UNITS)
NODE = re.compile(
    r"(?i)(node|point|vertex|dof)[-_ ]?(id|number|no\.?|nr\.?|index|label)|node|vertex|dof|nid|id"
)
INDEX = re.compile(
    rf"(?i)|unnamed: 0(\.\d)?|#|index|idx|row|no\.|nr\.?|vtkOriginal\w+|{NODE.pattern[4:]}"
    r"|(time[-_ ]?)?step([-_ ]?(number|no\.?|index))?|iter(ations?)?|frame|increment"
)
STEP_SIZE = _with_unit(
    r"dt|DT|Dt|Δt|(?i:delta[-_ ]?time|(?:time[-_ ]?)?step[-_ ]?size|time[-_ ]?step|(?:wall|cpu)[-_ ]?time)"
    r"|[dD]elta[-_ ]?t",
    _TIME_UNITS,
)


def axis_of(name: str) -> int | None:
    """0, 1 or 2 for the name of a coordinate."""
    if (found := COORDINATE.fullmatch(name)) is None:
        return None
    if found["from_one"]:  # Abaqus
        return int(found["from_one"]) - 1
    return "xyz012".index((found["letter"] or found["after"] or found["digit"]).lower()) % 3


def unit_of(name: str) -> str:
    """That of a time or a coordinate, or "" if its name has none."""
    found = TIME.fullmatch(name) or COORDINATE.fullmatch(name) or RADIUS.fullmatch(name)
    return re.sub(r"(?i)^[\s_]+in[\s_]+", "", found["unit"] or "").strip(" _-,/()[]") if found else ""


def time_unit(name: str) -> str:
    """That which the name of a column of times states, as "t/h", "Zeit [h]" and "Minutes" do, or ""."""
    found = re.search(r"[(\[](.*)[)\]]", name) or re.search(
        rf"(?:^|[-_ /]|(?<=[a-z])(?=[A-Z]))(?!a$)({_TIME_UNITS})$", name
    )
    return unit_of(name) or (found[1] if found else "")


def is_unit(cell: str) -> bool:
    """Whether a cell could stand in a row of units."""
    unit = rf"(?:{_TIME_UNITS}|{_LENGTH_UNITS}|{_OTHER_UNITS}|°F|%|1|-)(?:\^?-?[\d²³])?"
    return bool(re.fullmatch(rf"(?:{_BRACKETS}|{unit}(?:[/*· ]{unit})*)?", cell))


def is_seconds(unit: str) -> bool:
    return bool(re.fullmatch(_SECONDS, unit, re.IGNORECASE))


def named(names: Sequence[str], wanted: str) -> list[int]:
    """Where `wanted` is among `names`: as it is, or else with a unit, or else in another letter case."""
    names, wanted = (
        [unicodedata.normalize("NFKC", name) for name in names],
        unicodedata.normalize("NFKC", wanted),
    )
    units = f"(?:{_TIME_UNITS}|{_LENGTH_UNITS}|{_OTHER_UNITS})"
    exact, any_case = re.escape(wanted), f"(?i:{re.escape(wanted)})"
    for pattern in (re.compile(exact), _with_unit(exact, units), _with_unit(any_case, units)):
        if found := [k for k, name in enumerate(names) if pattern.fullmatch(name)]:
            return found
    return []
