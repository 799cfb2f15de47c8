"""The pieces of a page. Every function here escapes the text that it is given."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

from matplotlib.figure import Figure

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; max-width: 1100px; margin: 2em auto; padding: 0 1em; }
h1 { margin-bottom: 0.2em; } h2 { margin-top: 1.6em; border-bottom: 1px solid #d8dde5; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; } .scroll { overflow-x: auto; }
th, td { padding: 0.25em 0.8em; text-align: right; border-bottom: 1px solid #e8ebf0; }
th:first-child, td:first-child { text-align: left; }
img { max-width: 100%; } .warning { background: #fff3d6; border-left: 4px solid #e0a000; padding: 0.4em 0.8em; }
"""


def tag(name: str, text: object, style: str = "") -> str:
    return f"<{name}{f' class={style}' if style else ''}>{escape(str(text))}</{name}>"


def table(
    headers: Sequence[str], rows: Iterable[Sequence[object]], shades: Sequence[Sequence[str]] | None = None
) -> str:
    """`shades` gives each cell a background colour."""
    lines = ["<tr>" + "".join(tag("th", header) for header in headers) + "</tr>"]
    for at, row in enumerate(rows):
        styles = [f' style="background:{shade}"' for shade in shades[at]] if shades else [""] * len(row)
        lines.append(
            "<tr>"
            + "".join(f"<td{style}>{escape(str(cell))}</td>" for cell, style in zip(row, styles, strict=True))
            + "</tr>"
        )
    return "<div class=scroll><table>" + "\n".join(lines) + "</table></div>"


def picture(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'
    )


def page(title: str, sections: Iterable[str]) -> str:
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"{tag('title', title)}<style>{_STYLE}</style>"
    return (
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n'
        + "\n".join([tag("h1", title), *sections])
        + "\n</body></html>\n"
    )
