"""Pages from the templates beside this file, which escape all the text that they are given."""

import base64
import io

import jinja2
import polars as pl
from matplotlib.figure import Figure


def amounts(table: pl.DataFrame) -> list[list[object]]:
    """The rows of a table, with its amounts of money to two places."""

    def shown(cell: object) -> object:
        return "" if cell is None else f"{round(cell, 2) + 0.0:,.2f}" if isinstance(cell, float) else cell

    return [[*map(shown, row)] for row in table.iter_rows()]


def _data_url(figure: Figure) -> str:
    figure.savefig(png := io.BytesIO(), format="png", dpi=110)
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxpricer.report"), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
)
_TEMPLATES.filters["data_url"] = _data_url


def render(template: str, **values: object) -> str:
    return _TEMPLATES.get_template(template).render(values)
