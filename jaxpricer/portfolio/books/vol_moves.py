"""What a move of the implied vols does to a row's model, and the vega, vanna and volga that follow from it.

A row that takes its whole model from a fit follows that fit as its quotes move. Any other has its own vols moved: a
vol, a local vol, or the roots of Heston's variances today and in the long run.
"""

from collections.abc import Collection, Sequence

import numpy as np

from jaxpricer.arrays import Columns
from jaxpricer.batching.concrete import Batch, Results, value_at_resolutions_of
from jaxpricer.curves import as_columns
from jaxpricer.declarations.record import declared
from jaxpricer.models import Model
from jaxpricer.portfolio.books.positions import Part

VOL_GREEKS = ("vega", "vanna", "volga")
# Prices are differenced over this much vol; or under a fit, over this share of the step between its refits.
_VOL_STEP, _SHARE_OF_REFIT_STEP = 5e-4, 0.1


def needs_differences(part: Part, in_totals: bool) -> bool:
    """Whether the move is more than that of the one parameter in which the engines give a vega."""
    if part.asset and part.asset.refits:
        return True
    return len(part.family.model.vol_columns()) > 1 and (in_totals or part.asset is not None)


def shocked(part: Part, shift: float) -> Part:
    if shift and part.asset and part.asset.refits:
        return _with_model(part, part.asset.refits.after(shift))
    return _with_own_vols_moved(part, shift) if shift else part


def _nudged(part: Part, steps: int) -> Part:
    if part.asset and part.asset.refits:
        return _with_model(part, part.asset.refits.nearby(steps * _step(part)))
    return _with_own_vols_moved(part, steps * _step(part))


def _step(part: Part) -> float:
    return _SHARE_OF_REFIT_STEP * part.asset.refits.step if part.asset and part.asset.refits else _VOL_STEP


def _with_model(part: Part, refitted: Model) -> Part:
    """The rows keep what is optional, such as a shift of their own."""
    assert part.asset is not None
    case, model = part.case, refitted.aged(part.asset.elapsed)
    own = {one.column: case.model.fields()[one.column] for one in declared(type(model)) if not one.required}
    moved = Part.of(part.rows, case._replace(model=case.model.from_fields(model.fields() | own))).columns
    return part._replace(columns=part.columns | {name: moved[name] for name in as_columns(case.model.fields())})


def _with_own_vols_moved(part: Part, shift: float) -> Part:
    model = part.family.model
    power = 2 if model.stochastic_variance else 1
    # What is added to a local vol may be negative.
    least = -np.inf if part.family.is_local and not model.stochastic_variance else 0.0
    moved = {
        name: np.maximum(part.columns[name] ** (1 / power) + shift, least) ** power for name in model.vol_columns()
    }
    return part._replace(columns=part.columns | moved)


def vol_greeks(parts: Sequence[Part], priced: Sequence[Results], wanted: Collection[str]) -> list[Columns]:
    """By central differences. Each row stays at the resolution that priced it, so that its error moves smoothly."""
    if not parts:
        return []
    places = (-1, 1, 0) if "volga" in wanted else (-1, 1)
    nudged = [_nudged(part, steps) for part in parts for steps in places]
    batches = [Batch(part.family, part.columns, len(part.rows)) for part in nudged]
    like = [results for results in priced for _ in places]
    outputs, found = iter(value_at_resolutions_of(batches, like, ["delta"] * ("vanna" in wanted))), []
    for step in map(_step, parts):
        at = {steps: next(outputs) for steps in places}
        greeks = {"vega": (at[1]["price"] - at[-1]["price"]) / (2 * step)}
        if "vanna" in wanted:
            greeks["vanna"] = (at[1]["delta"] - at[-1]["delta"]) / (2 * step)
        if "volga" in wanted:
            greeks["volga"] = (at[1]["price"] - 2 * at[0]["price"] + at[-1]["price"]) / step**2
        found.append(greeks)
    return found
