"""What the package's models and contracts declare, read from their source so that help need not import JAX."""

import ast
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files

# The functions of `declarations.declare`, and what stands for the value of each in the help.
_PLACEHOLDERS = {
    "parameter": "X",
    "dates": "TIMES",
    "word": "WORD",
    "yes_or_no": "yes|no",
    "prices": "LIST",
    "by_asset": "LIST",
    "cash_dividends": "LIST",
}


@dataclass
class Declarations:
    columns: dict[str, tuple[str, str]] = field(default_factory=dict)  # the meaning and the placeholder of each
    types: list[str] = field(default_factory=lambda: ["call", "put"])
    models: list[str] = field(default_factory=list)


def _annotated_attributes() -> Iterator[tuple[str, ast.expr]]:
    package = files("jaxpricer")
    contracts, models = (sorted((package / folder).iterdir(), key=str) for folder in ("contracts", "models"))
    models = [source for source in models if source.name not in ("base.py", "correlated.py")]
    contracts = [source for source in contracts if source.name != "path_payoff.py"]  # which no book can hold
    # The first declaration of a column gives its help.
    base, barrier = (package / "contracts" / name for name in ("base.py", "barrier.py"))
    for source in (base, package / "market.py", *models, barrier, *contracts, package / "basket.py"):
        for kind in ast.parse(source.read_bytes()).body if source.name.endswith(".py") else ():
            for line in kind.body if isinstance(kind, ast.ClassDef) else ():
                if isinstance(line, ast.AnnAssign) and isinstance(line.target, ast.Name) and line.value:
                    yield line.target.id, line.value


@cache
def read_declarations() -> Declarations:
    found = Declarations()
    for name, value in _annotated_attributes():
        match value:
            case ast.Call(ast.Name(function), [ast.Constant(str(meaning)), *_], keywords) if function in _PLACEHOLDERS:
                column = next((ast.literal_eval(one.value) for one in keywords if one.arg == "column"), name)
                found.columns.setdefault(column, (meaning, _PLACEHOLDERS[function]))
            case ast.Dict() if name == "types":
                found.types += ast.literal_eval(value)
            case ast.Constant(str(model)) if name == "name":
                found.models.append(model)
    return found
