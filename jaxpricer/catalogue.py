"""The models and contracts that a book can name, and the columns that follow from their declarations."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from jaxpricer import contracts
from jaxpricer.basket import Basket
from jaxpricer.contracts import Contract, Option
from jaxpricer.declarations.parameter import Form, Parameter, spelt
from jaxpricer.declarations.record import declared
from jaxpricer.market import Market
from jaxpricer.models import MODELS, Model

# Every contract that `jaxpricer.contracts` imports, with the calls and puts first. `register` adds to them.
CONTRACTS: list[type[Contract]] = sorted(
    (kind for kind in vars(contracts).values() if isinstance(kind, type) and issubclass(kind, Contract) and kind.types),
    key=lambda kind: "call" not in kind.types,
)
_NO_COLUMN = (Form.KIND, Form.GRID, Form.OTHER)


def columns_of(*kinds: type) -> tuple[str, ...]:
    """The book columns of these classes' parameters. Grids have none."""
    fields = (field for kind in kinds for field in declared(kind))
    return tuple(dict.fromkeys(field.column for field in fields if field.form not in (Form.GRID, Form.OTHER)))


def grids_of(model: type[Model]) -> tuple[str, ...]:
    """The columns that no book has, and only a fit can give."""
    return tuple(field.column for field in declared(model) if field.form is Form.GRID)


@dataclass(frozen=True)
class Catalogue:
    models: tuple[type[Model], ...]
    contracts: tuple[type[Contract], ...]

    @staticmethod
    def current() -> "Catalogue":
        return _catalogue(tuple(MODELS.values()), tuple(CONTRACTS))

    def __reduce__(self) -> Any:
        """Pickle the classes themselves, so that a cluster's worker does not have to register them."""
        return _catalogue, (self.models, self.contracts)

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """The parameter of each column. Where several classes share a column, the first decides how it is read."""
        by_column: dict[str, Parameter] = {}
        for kind in (*self.contracts, Basket, Market, *self.models):
            for field in declared(kind):
                by_column.setdefault(field.column, field)
        return {column: field for column, field in by_column.items() if field.form not in _NO_COLUMN}

    @cached_property
    def type_words(self) -> dict[str, str]:
        return spelt(word for kind in self.contracts for word in kind.types.items())

    @cached_property
    def model_words(self) -> dict[str, str]:
        # A subclass must not take over the spellings of its base.
        return spelt((model.name, vars(model).get("spellings", "")) for model in self.models)

    @cached_property
    def signs(self) -> dict[str, float]:
        """1 for each type that is a call, and -1 for each put."""
        options = (kind for kind in self.contracts if issubclass(kind, Option))
        return {word: sign for kind in options for word, sign in zip(kind.types, (1.0, -1.0), strict=True)}

    @cached_property
    def model_columns(self) -> tuple[str, ...]:
        return columns_of(*self.models)

    @cached_property
    def binding_columns(self) -> tuple[str, ...]:
        return tuple(column for column, field in self.parameters.items() if field.binding)

    @cached_property
    def time_columns(self) -> tuple[str, ...]:
        """The columns other than the maturity whose cells hold times, which may be written as dates."""
        forms = (Form.DATES, Form.DIVIDENDS)
        return tuple(column for column, field in self.parameters.items() if field.form in forms or field.is_time)

    @cached_property
    def by_date_parameters(self) -> tuple[Parameter, ...]:
        return tuple(field for field in self.parameters.values() if field.by_date)

    @cached_property
    def curve_columns(self) -> tuple[str, ...]:
        """The columns that may hold a curve."""
        return tuple(column for column, field in self.parameters.items() if field.curve)

    @cached_property
    def schedule_columns(self) -> tuple[str, ...]:
        """The contracts' lists of dates."""
        return tuple(column for column, field in self.parameters.items() if field.form is Form.DATES)

    @cached_property
    def dated_columns(self) -> tuple[str, ...]:
        """The contracts' columns whose reading depends on the valuation date, apart from the maturity."""
        times = (column for column in self.time_columns if column != "dividends")
        return *times, *(field.column for field in self.by_date_parameters)

    @cached_property
    def special_columns(self) -> tuple[str, ...]:
        """The columns that calls and puts lack. On a row whose type does not use one, it is the user's own data."""
        optional = (column for column in columns_of(*self.contracts) if column not in self.binding_columns)
        return tuple(column for column in optional if "call" not in self.types_with(column))

    def types_with(self, column: str) -> list[str]:
        return [word for kind in self.contracts if column in columns_of(kind) for word in kind.types]

    def rivals(self, column: str) -> list[str]:
        """The parameters that no model has together with this one, as `vol` and `heston_v0`."""
        together = columns_of(*(model for model in self.models if column in columns_of(model)))
        return [other for other in self.model_columns if other not in together]


@lru_cache(maxsize=8)
def _catalogue(models: tuple[type[Model], ...], kinds: tuple[type[Contract], ...]) -> Catalogue:
    return Catalogue(models, kinds)
