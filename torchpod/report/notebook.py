"""A validation as the HTML that a notebook shows. All text in it is escaped."""

import base64
import html

from matplotlib.figure import Figure

from .canvas import png
from .figures import overview
from .findings import Findings
from .layout import printable
from .summary import summarise
from .terminal import checked_lines, outputs_table, remarks, runs_table, verdict_line

_NO_FORMULAS = "tex2jax_ignore mathjax_ignore"  # or MathJax would typeset what stands between dollar signs
_WIDTH = 360  # of a picture, in pixels


def validation_html(findings: Findings) -> str:
    summary = summarise(findings)
    head, *rows = runs_table(summary)
    table = _row("th", head) + "".join(_row("td", row) for row in rows)
    if outputs := outputs_table(summary):
        table += "</table><table>" + _row("th", outputs[0]) + "".join(_row("td", row) for row in outputs[1:])
    pictures = "".join(_image(name, figure) for name, figure in overview(findings).items())
    lines = verdict_line(summary), *checked_lines(summary), *remarks(summary)
    notes = "".join(_element("p", text) for text in lines)
    return f'<div class="{_NO_FORMULAS}"><div>{pictures}</div>{notes}<table>{table}</table></div>'


def _element(tag: str, text: str) -> str:
    return f"<{tag}>{html.escape(printable(text))}</{tag}>"


def _row(tag: str, cells: list[str]) -> str:
    return f"<tr>{''.join(_element(tag, cell) for cell in cells)}</tr>"


def _image(name: str, figure: Figure) -> str:
    data = base64.b64encode(png(figure)).decode()
    return f'<img alt="{name}" width="{_WIDTH}" style="display:inline" src="data:image/png;base64,{data}">'
