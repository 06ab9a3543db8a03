"""A stepper as C99: one file and its header, with no allocation, no global state and only libm.

The code spells out a `Listing`. Users' names reach it as escaped strings alone.
"""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path

from ....files.atomic import replacing
from ....formulas.graph import Function
from ....kernels.instructions import NOT_FINITE, OUT_OF_RANGE, Instruction
from ....kernels.pointers import Floats
from ....version import __version__
from ..stepping.listing import Listing
from ..stepping.plant import Plant

# Any other function has its own name in libm.
_SOURCE = {
    "neg": "-{0}",
    "abs": "fabs({0})",
    "sign": "({0} > 0.0) - ({0} < 0.0)",
    "heaviside": "0.5 * (1 + ({0} > 0.0) - ({0} < 0.0))",
    "min": "fmin({0}, {1})",
    "max": "fmax({0}, {1})",
    "xlogy": "{0} == 0.0 ? 0.0 : {0} * log({1})",
} | {name: f"{{0}} {name} {{1}}" for name in "+-*/"}

_ROUTINES = {
    "multiply_add": """
static void multiply_add(double *restrict out, const double *a, const double *b, long rows, long inner, long columns)
{
    for (long i = 0; i < rows; i++)
        for (long k = 0; k < inner; k++) {
            const double factor = a[i * inner + k];
            for (long j = 0; j < columns; j++) out[i * columns + j] += factor * b[k * columns + j];
        }
}
""",
    "invert": """
static void swap(double *a, double *b, long count, long stride)
{
    for (long j = 0; j < count * stride; j += stride) {
        const double kept = a[j];
        a[j] = b[j];
        b[j] = kept;
    }
}

/* In place, by Gauss-Jordan elimination with row pivoting. */
static void invert(double *a, double *pivots, long n)
{
    for (long k = 0; k < n; k++) {
        long best = k;
        for (long i = k + 1; i < n; i++)
            if (fabs(a[i * n + k]) > fabs(a[best * n + k])) best = i;
        pivots[k] = (double)best;
        swap(a + k * n, a + best * n, n, 1);
        const double scale = 1.0 / a[k * n + k];
        a[k * n + k] = 1.0;
        for (long j = 0; j < n; j++) a[k * n + j] *= scale;
        for (long i = 0; i < n; i++) {
            if (i == k) continue;
            const double factor = a[i * n + k];
            a[i * n + k] = 0.0;
            for (long j = 0; j < n; j++) a[i * n + j] -= factor * a[k * n + j];
        }
    }
    for (long k = n - 1; k >= 0; k--) swap(a + k, a + (long)pivots[k], n, n);
}
""",
    "greatest": """
static double greatest(const double *a, long count)
{
    double found = a[0];
    for (long j = 1; j < count; j++)
        if (a[j] > found || isnan(a[j])) found = a[j];
    return found;
}
""",
}

_HEADER = """\
/* A reduced model in discrete time, written by torchpod {version}.
 *
 * Inputs, with the ranges that the model was built on:
{inputs}
 * Outputs:
{outputs}
 */
#ifndef {NAME}_H_INCLUDED
#define {NAME}_H_INCLUDED

#ifdef __cplusplus
extern "C" {{
#endif

#define {NAME}_SIZE {size}
#define {NAME}_INPUTS {input_count}
#define {NAME}_OUTPUTS {output_count}
#define {NAME}_DT {dt}

/* The flags of a step. */
#define {NAME}_OUT_OF_RANGE {out_of_range} /* an input left its range, so the step may be inaccurate */
#define {NAME}_NOT_FINITE {not_finite} /* the step was not taken: the state and y are as before */

/* One instance. Only `state` lasts from a step to the next.{time} */
typedef struct {{
    double state[{NAME}_SIZE];
    double work[{work}];
}} {name}_model;

/* In UTF-8. An empty name ends each list. */
extern const char {name}_input_names[{NAME}_INPUTS + 1][{longest}];
extern const char {name}_output_names[{NAME}_OUTPUTS + 1][{longest}];

/* Sets the state to the problem's own start. Call it first. */
void {name}_reset({name}_model *model);

/* Holds the inputs u for {NAME}_DT, and writes the outputs at the step's end to y. It gives 0, or the flags. */
int {name}_step({name}_model *model, const double *u, double *y);

#ifdef __cplusplus
}}
#endif
#endif
"""

_CALLS = """
const char {name}_input_names[{NAME}_INPUTS + 1][{longest}] = {{{input_names}}};
const char {name}_output_names[{NAME}_OUTPUTS + 1][{longest}] = {{{output_names}}};

/* The arguments of a function lie side by side at the start of its work space. */
static int load({name}_model *model, const double *u)
{{
    int flags = 0;
    for (long i = 0; i < {NAME}_SIZE; i++) model->work[i] = model->state[i];
    for (long i = 0; i < {NAME}_INPUTS; i++) {{
        model->work[{NAME}_SIZE + i] = u[i];
        if (!isfinite(u[i])) flags |= {NAME}_NOT_FINITE;
        else if (u[i] < limits[i] || u[i] > limits[{NAME}_INPUTS + i]) flags |= {NAME}_OUT_OF_RANGE;
    }}
    return flags;
}}

static int store(int flags, const double *results, double *x, long size, double *y)
{{
    for (long i = 0; i < size + {NAME}_OUTPUTS; i++)
        if (!isfinite(results[i])) flags |= {NAME}_NOT_FINITE;
    if (flags & {NAME}_NOT_FINITE) return flags;
    for (long i = 0; i < size; i++) x[i] = results[i];
    for (long i = 0; i < {NAME}_OUTPUTS; i++) y[i] = results[size + i];
    return flags;
}}

void {name}_reset({name}_model *model)
{{
    for (long i = 0; i < {NAME}_SIZE; i++) model->state[i] = start[i];
}}

int {name}_step({name}_model *model, const double *u, double *y)
{{
    const int flags = load(model, u);
    return store(flags, step(model->work), model->state, {NAME}_SIZE, y);
}}
"""


def identifier(path: Path) -> str:
    name = re.sub(r"[^A-Za-z0-9]+", "_", path.stem).strip("_")[:40]
    return name if name[:1].isalpha() else f"model_{name}".rstrip("_")


def quoted(text: str) -> str:
    """A string that is also harmless within a comment."""
    plain = re.compile(rb"[\w .,:=()\[\]+-]")
    data = text.encode(errors="replace")
    return '"' + "".join(chr(b) if plain.match(bytes([b])) else f"\\{b:03o}" for b in data) + '"'


def number(x: float) -> str:
    return repr(float(x)) if math.isfinite(x) else "NAN" if math.isnan(x) else "-" * int(x < 0) + "INFINITY"


def array(name: str, values: Iterable[float]) -> str:
    texts = [number(x) for x in values] or ["0.0"]
    lines = (", ".join(texts[k : k + 4]) for k in range(0, len(texts), 4))
    return f"static const double {name}[] = {{\n    " + ",\n    ".join(lines) + "\n};\n"


def _statement(line: Instruction, listing: Listing, constants: int, table: str) -> str:
    def entry(address: int, row: int = 0, column: int = 0) -> str:
        index = [str(address % constants if address < 0 else address)]
        index += [f"{row} * i"] * bool(row and line.rows > 1) + ["j"] * bool(column and line.columns > 1)
        return f"{table if address < 0 else 'w'}[{' + '.join(index)}]"

    out, a, b = entry(line.out), entry(line.a), entry(line.b)
    if line.op == "multiply_add":
        return f"multiply_add(&{out}, &{a}, &{b}, {line.rows}, {line.a_row}, {line.columns});"
    if line.op == "invert":
        return f"invert(&{out}, &{b}, {line.rows});"
    if line.op == "greatest":
        return f"{out} = greatest(&{a}, {line.a_row});"
    a, b = entry(line.a, line.a_row, line.a_column), entry(line.b, line.b_row, line.b_column)
    if line.op == "take":
        value = f"{entry(line.a, line.a_row)[:-1]} + (long){entry(line.b, 0, 1)}]"
    elif line.op == "copy":
        value = a
    else:
        operands = [a, b][: listing.arities[line.op]]
        value = (
            _SOURCE[line.op].format(*operands) if line.op in _SOURCE else f"{line.op}({', '.join(operands)})"
        )
    counts = ("i", line.rows), ("j", line.columns)
    loops = "".join(f"for (long {k} = 0; {k} < {count}; {k}++) " for k, count in counts if count > 1)
    return f"{loops}{entry(line.out, line.b_row if line.op == 'copy' else line.columns, 1)} = {value};"


def _function(name: str, listing: Listing) -> str:
    """It gives the address of its results."""
    table = listing.table
    before, inside, after = (
        "".join(f"{_statement(line, listing, len(table), name + '_k')}\n" for line in lines)
        for lines in listing.phases
    )
    loop = f"for (long pass = 0; pass < {listing.repeats}; pass++) {{\n{textwrap.indent(inside, '    ')}}}\n"
    body = textwrap.indent(f"{before}{loop * bool(inside)}{after}return w + {listing.results};\n", "    ")
    constants = array(name + "_k", table) + "\n" if len(table) else ""
    return f"\n{constants}static const double *{name}(double *w)\n{{\n{body}}}\n"


def texts(
    name: str, header: str, plant: Plant, start: Floats, dt: float, functions: Mapping[str, Function]
) -> tuple[str, str]:
    """The header, and the source that includes it as `header`. One of the `functions` is "step"."""
    listings = {label: Listing(function) for label, function in functions.items()}
    ranges = zip(plant.inputs, *plant.ranges, strict=True)
    facts = {
        "name": name,
        "NAME": name.upper(),
        "version": __version__,
        "inputs": "\n".join(f" *   u[{k}]  {quoted(n)}, {a:g} to {b:g}" for k, (n, a, b) in enumerate(ranges))
        or " *   none",
        "outputs": "\n".join(f" *   y[{k}]  {quoted(n)}" for k, n in enumerate(plant.outputs)),
        "input_names": ", ".join(map(quoted, [*plant.inputs, ""])),
        "output_names": ", ".join(map(quoted, [*plant.outputs, ""])),
        "longest": 1 + max(len(n.encode(errors="replace")) for n in (*plant.inputs, *plant.outputs)),
        "size": plant.size,
        "input_count": len(plant.inputs),
        "output_count": len(plant.outputs),
        "dt": number(dt),
        "out_of_range": OUT_OF_RANGE,
        "not_finite": NOT_FINITE,
        "time": " Its last entry is the time." * plant.keeps_time,
        "work": max(listing.work for listing in listings.values()),
    }
    used = {line.op for listing in listings.values() for lines in listing.phases for line in lines}
    parts = [
        f'/* Written by torchpod {__version__}. The header says how to call it. */\n#include "{header}"\n\n'
    ]
    parts += ["#include <math.h>\n\n", array("start", start), array("limits", plant.limits.ravel())]
    parts += [text for op, text in _ROUTINES.items() if op in used]
    parts += [_function(label, listing) for label, listing in listings.items()]
    return _HEADER.format(**facts), "".join(parts) + _CALLS.format(**facts)


def write(path: Path, plant: Plant, start: Floats, dt: float, step: Function) -> None:
    header = path.with_suffix(".h")
    if re.search(r"""["'\\\x00-\x1f]|\?\?""", header.name):
        raise ValueError(
            f"path={str(path)!r}: C cannot include a header of this name. Leave out quotes and signs."
        )
    found = texts(identifier(path), header.name, plant, start, dt, {"step": step})
    with replacing(header) as first, replacing(path) as second:
        for temporary, text in zip((first, second), found, strict=True):
            temporary.write_text(text, encoding="utf-8")
