"""Pages from the templates beside this file, which escape all the text that they are given."""

import base64
import io

import jinja2
from matplotlib.figure import Figure


def _data_url(figure: Figure) -> str:
    figure.savefig(png := io.BytesIO(), format="png", dpi=110)
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxpricer.report"), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
)
_TEMPLATES.filters["data_url"] = _data_url


def render(template: str, **values: object) -> str:
    return _TEMPLATES.get_template(template).render(values)
