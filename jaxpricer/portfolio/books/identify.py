"""Which contract and which model a row of a book is, from its words and from which of its cells are filled."""

from collections.abc import Collection, Mapping

from jaxpricer.catalogue import Catalogue, columns_of, grids_of
from jaxpricer.contracts import Contract
from jaxpricer.declarations.parameter import Form
from jaxpricer.declarations.record import declared
from jaxpricer.errors import InputError
from jaxpricer.models import Model
from jaxpricer.portfolio.markets.snapshot import MODEL_OF

NO_SPOT = "spot is empty; fill it, or give --spot or --market"


def _empty(column: str) -> InputError:
    return InputError(f"{column} is empty; fill it, or give --{column.replace('_', '-')}")


def contract_for(catalogue: Catalogue, words: Mapping[str, str | None], filled: Collection[str]) -> type[Contract]:
    """The smallest contract of the row's type and style that has every binding column that the row fills."""
    kind, style = words["type"], words["style"]
    if kind is None:
        raise _empty("type")
    of_type = [contract for contract in catalogue.contracts if kind in contract.types]
    candidates = [contract for contract in of_type if style is None or style in contract.styles]
    if not candidates:
        raise InputError(f"style is {style}, but type {kind} can only be {' or '.join(of_type[0].styles)}")
    candidates.sort(key=lambda contract: (style is None and "european" not in contract.styles, len(declared(contract))))
    for column in (column for column in catalogue.binding_columns if column in filled):
        if kind not in catalogue.types_with(column):
            raise InputError(f"{column} is filled, but type {kind} has no use for it")
        having = [contract for contract in candidates if column in columns_of(contract)]
        if not having:
            raise InputError(
                f"{column} is filled, but style is {style or candidates[0].styles[0]}, which cannot have it"
            )
        candidates = having
    for one in declared(candidates[0]):
        if one.required and one.form is not Form.KIND and one.column not in filled:
            raise _empty(one.column)
        if one.needs and one.column in filled and not any(other in filled for other in one.needs):
            verb = {1: "is", 2: "are both"}.get(len(one.needs), "are all")
            raise InputError(f"{one.column} is filled, but {' and '.join(one.needs)} {verb} empty")
    return candidates[0]


def model_for(catalogue: Catalogue, name: str | None, filled: Collection[str]) -> type[Model]:
    """The model that is named, or else the smallest that has every parameter that the row fills."""
    given = [column for column in catalogue.model_columns if column in filled]
    if name is None and not given:
        raise InputError(
            "vol is empty and so are the heston_ columns; fill those or a mark, or give --vol, --market or --fit"
        )
    fitting = [
        model for model in catalogue.models if (model.name == name if name else set(given) <= set(columns_of(model)))
    ]
    if not fitting:
        pairs = ((one, other) for one in given for other in catalogue.rivals(one) if other in given)
        clash = " and ".join(next(pairs, given))
        raise InputError(f"both {clash} are filled, and no model has both; say which is meant in a model column")
    model = min(fitting, key=lambda model: (bool(grids_of(model)), len(declared(model))))
    if grids_of(model) and MODEL_OF not in filled:
        raise InputError(
            f"the {model.name} model takes its grid from a fit, and no {model.name} fit applies to this row; "
            f"make one with `jaxpricer calibrate --model {model.name}`, and give it with --fit"
        )
    for one in declared(model):
        if one.required and one.form is not Form.GRID and one.column not in filled:
            raise InputError(f"{one.column} is empty, and the {model.name} model needs it")
    return model
