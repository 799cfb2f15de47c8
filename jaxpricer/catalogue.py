"""The models and contracts that a book can name, and the columns that follow from their declarations."""

import inspect
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

from jaxpricer import contracts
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


def columns_of(*kinds: type) -> tuple[str, ...]:
    """Those that a book may have."""
    return tuple(dict.fromkeys(one.column for kind in kinds for one in declared(kind) if one.form is not Form.GRID))


def grids_of(model: type[Model]) -> tuple[str, ...]:
    """The columns that no book has, and only a fit can give."""
    return tuple(one.column for one in declared(model) if one.form is Form.GRID)


def _acts_as(model: type[Model], base: type[Model]) -> bool:
    """Whether it is the base, or a subclass that has the same parameters and overrides nothing that a price uses."""
    members = [name for name in dir(base) if not name.startswith("_") and name not in base.columns()]
    return (
        issubclass(model, base)
        and model.columns() == base.columns()
        and all(inspect.getattr_static(model, name) is inspect.getattr_static(base, name) for name in members)
    )


@dataclass(frozen=True)
class Catalogue:
    models: tuple[type[Model], ...]
    contracts: tuple[type[Contract], ...]

    @staticmethod
    def current() -> "Catalogue":
        return _catalogue(tuple(MODELS.values()), tuple(CONTRACTS))

    def __reduce__(self) -> Any:
        """A cluster's worker gets the classes, and so needs no registering of its own."""
        return _catalogue, (self.models, self.contracts)

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """By column. Where several classes have one column, the first says how it is read."""
        found: dict[str, Parameter] = {}
        for kind in (*self.contracts, Market, *self.models):
            for one in declared(kind):
                found.setdefault(one.column, one)
        return {column: one for column, one in found.items() if one.form not in (Form.KIND, Form.GRID)}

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
        return tuple(column for column, one in self.parameters.items() if one.binding)

    @cached_property
    def list_columns(self) -> tuple[str, ...]:
        """Those whose cells list times."""
        return tuple(column for column, one in self.parameters.items() if one.list_axes)

    @cached_property
    def special_columns(self) -> tuple[str, ...]:
        """The columns of other contracts than calls and puts. On a row of another type they are the user's own."""
        return tuple(
            column
            for column in columns_of(*self.contracts)
            if "call" not in self.types_with(column) and column not in self.binding_columns
        )

    def can_price(self, model: type[Model]) -> bool:
        return any(_acts_as(model, known) for known in self.models)

    def types_with(self, column: str) -> list[str]:
        return [word for kind in self.contracts if column in columns_of(kind) for word in kind.types]

    def rivals(self, column: str) -> list[str]:
        """The parameters that no model has together with this one, as `vol` and `heston_v0`."""
        together = columns_of(*(model for model in self.models if column in columns_of(model)))
        return [other for other in self.model_columns if other not in together]


@lru_cache(maxsize=8)
def _catalogue(models: tuple[type[Model], ...], kinds: tuple[type[Contract], ...]) -> Catalogue:
    return Catalogue(models, kinds)
