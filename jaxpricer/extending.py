"""Make a user's own model or contract known to books and saved fits."""

from collections.abc import Mapping
from typing import TypeVar

from jaxpricer.basket import Basket
from jaxpricer.batching.greeks import GREEKS
from jaxpricer.batching.sampling_errors import error_column
from jaxpricer.catalogue import CONTRACTS, Catalogue, columns_of
from jaxpricer.contracts import Contract, Option
from jaxpricer.declarations.parameter import Form
from jaxpricer.declarations.record import declared
from jaxpricer.errors import InputError
from jaxpricer.io.books.names import RESERVED, Names
from jaxpricer.market import Market
from jaxpricer.models import MODELS, Model

Extension = TypeVar("Extension", bound=type[Model] | type[Contract])

_BUILT_IN = Catalogue.current()
_OUTPUTS = {
    *GREEKS,
    "price",
    "error_estimate",
    "status",
    "message",
    "mark_vol",
    "black_vol",
    *map(error_column, GREEKS),
}


def register(kind: Extension) -> Extension:
    """Let books name a model or a contract of your own, and saved fits a model. Use it as a decorator.

    Its declared parameters become book columns, and a model's give `d_` columns too. Registering a name again replaces
    the class, but the package's own cannot be replaced. `price`, `greeks` and `calibrate` need no registering.

    >>> import jaxpricer as jp, polars as pl
    >>> from jaxpricer import pieces
    >>> @jp.register
    ... class Bond(jp.Expiring):
    ...     face: jp.Number = jp.parameter("What it repays.", valid="positive")
    ...     types = {"zero_coupon_bond": "zcb"}
    ...     def terms(self):
    ...         return pieces.Terms(pieces.fixed(1.0), self.maturity, strike=1.0, notional=self.face)
    >>> book = pl.DataFrame({"type": ["zcb"], "face": [100.0], "maturity": [2.0]})
    >>> round(jp.price_book(book, spot=1.0, rate=0.05, vol=0.2)["price"][0], 4)
    90.4837
    """
    if not isinstance(kind, type) or not issubclass(kind, Model | Contract):
        raise InputError(f"register takes a subclass of Model or of Contract, not {kind!r}")
    now = Catalogue.current()
    if kind in (*now.models, *now.contracts):
        return kind
    models = _with_model(now, kind) if issubclass(kind, Model) else now.models
    contracts = now.contracts if issubclass(kind, Model) else _with_contract(now, kind)
    wanted = Catalogue(models, contracts)
    _check_columns(kind, wanted)
    Names.of(wanted)
    MODELS.update({model.name: model for model in models})
    CONTRACTS[:] = contracts
    return kind


def _with_model(now: Catalogue, model: type[Model]) -> tuple[type[Model], ...]:
    if model.name == Model.name:
        raise InputError(f"{model.__name__} must set the class attribute name")
    if getattr(model, "vol_column", None) not in columns_of(model):
        raise InputError(f"{model.__name__} must set vol_column to one of its columns")
    for word in Catalogue((model,), ()).model_words.keys() & _BUILT_IN.model_words:
        raise InputError(f"{model.__name__} cannot be named {word!r}, which is a built-in model")
    return (*(other for other in now.models if other.name != model.name), model)


def _with_contract(now: Catalogue, contract: type[Contract]) -> tuple[type[Contract], ...]:
    types = contract.types
    if not types or not isinstance(types, Mapping) or not all(isinstance(others, str) for others in types.values()):
        raise InputError(
            f'{contract.__name__} must set `types` to its word in a book, as {{"word": "other spellings"}}'
        )
    words = [word.split("_") for word in types]
    if issubclass(contract, Option) and (len(words) != 2 or "put" in words[0] or "call" in words[1]):
        raise InputError(f"{contract.__name__} is an Option, so its `types` must be its call and then its put")
    for field in (field for field in declared(contract) if field.form is Form.OTHER):
        raise InputError(
            f"a book cannot fill {contract.__name__}.{field.name}; declare it with parameter, dates or word"
        )
    for word in Catalogue((), (contract,)).type_words.keys() & {*_BUILT_IN.type_words, "stock"}:
        raise InputError(f"{contract.__name__} cannot have the type {word!r}, which is a built-in one")
    kept = (
        other
        for other in now.contracts
        if not (other.types.keys() & contract.types.keys() and set(other.styles) & set(contract.styles))
    )
    return (*kept, contract)


def _check_columns(kind: type, catalogue: Catalogue) -> None:
    """A column has one meaning, so only two models or two contracts may share it, and only in the same form."""
    others = catalogue.contracts if issubclass(kind, Model) else catalogue.models
    taken = {*columns_of(Market, Basket, *others), *RESERVED, *_OUTPUTS}
    for field in (field for field in declared(kind) if field.form is not Form.KIND and field.column != "style"):
        first = catalogue.parameters[field.column]
        if field.column in taken or field.form is not first.form or not set(field.choices) <= set(first.choices):
            raise InputError(
                f"{kind.__name__} cannot have the column {field.column!r}, which means something else in a book; "
                "give the parameter another, with column="
            )
