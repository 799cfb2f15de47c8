"""What a move of the implied vols does to a row's model, and the vega, vanna and volga that follow from it.

A row that takes its whole model from a fit follows that fit as its quotes move. Any other has its own vols moved: a
vol, a local vol, or the roots of Heston's variances today and in the long run.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace

from jaxpricer.arrays import Columns
from jaxpricer.batching.concrete import Results, value_at_resolutions_of
from jaxpricer.curves import as_columns
from jaxpricer.declarations.record import declared
from jaxpricer.models import Model
from jaxpricer.portfolio.books.positions import Part

VOL_GREEKS = ("vega", "vanna", "volga")
# Prices are differenced over this much vol; or under a fit, over this share of the step between its refits.
_VOL_STEP, _SHARE_OF_REFIT_STEP = 5e-4, 0.1


def needs_differences(part: Part, in_totals: bool) -> bool:
    """Whether vega needs finite differences, because more moves than the one parameter that engines differentiate."""
    if part.refits:
        return True
    return len(part.family.model.vol_columns()) > 1 and (in_totals or part.asset is not None)


def shocked(part: Part, shift: float) -> Part:
    if not shift:
        return part
    return _with_model(part, part.refits.after(shift)) if part.refits else _with_own_vols_moved(part, shift)


def _bumped(part: Part, shift: float) -> Part:
    """Like `shocked`, for a shift so small that the result must be smooth in it."""
    return _with_model(part, part.refits.nearby(shift)) if part.refits else _with_own_vols_moved(part, shift)


def _step(part: Part) -> float:
    return _SHARE_OF_REFIT_STEP * part.refits.step if part.refits else _VOL_STEP


def _with_model(part: Part, refitted: Model) -> Part:
    """Replace the model, but keep the rows' own optional parameters, such as a vol shift."""
    assert part.asset is not None
    case, model = part.case, refitted.aged(part.asset.elapsed)
    own = {one.column: case.model.fields()[one.column] for one in declared(type(model)) if not one.required}
    moved = Part.at_rows(part.rows, case._replace(model=case.model.from_fields(model.fields() | own))).columns
    return replace(part, columns=part.columns | {name: moved[name] for name in as_columns(case.model.fields())})


def _with_own_vols_moved(part: Part, shift: float) -> Part:
    model = part.family.model
    moved = {name: model.with_vol_shifted(part.columns[name], shift) for name in model.vol_columns()}
    return replace(part, columns=part.columns | moved)


def vol_greeks(parts: Sequence[Part], priced: Sequence[Results], wanted: Collection[str]) -> list[Columns]:
    """By central differences. Each row stays at the resolution that priced it, so that its error moves smoothly."""
    if not parts:
        return []
    offsets = (-1, 1, 0) if "volga" in wanted else (-1, 1)
    bumped = [_bumped(part, steps * _step(part)) for part in parts for steps in offsets]
    like = [results for results in priced for _ in offsets]
    outputs, by_part = iter(value_at_resolutions_of(bumped, like, ["delta"] * ("vanna" in wanted))), []
    for step in map(_step, parts):
        at = {steps: next(outputs).outputs for steps in offsets}
        greeks = {"vega": (at[1]["price"] - at[-1]["price"]) / (2 * step)}
        if "vanna" in wanted:
            greeks["vanna"] = (at[1]["delta"] - at[-1]["delta"]) / (2 * step)
        if "volga" in wanted:
            greeks["volga"] = (at[1]["price"] - 2 * at[0]["price"] + at[-1]["price"]) / step**2
        by_part.append(greeks)
    return by_part
