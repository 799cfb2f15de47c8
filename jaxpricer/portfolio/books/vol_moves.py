"""What a move of the implied vols does to a row's model, and the vega, vanna and volga that follow from it.

A row that takes its whole model from a fit follows that fit as its quotes move. Any other has its own vols moved: a
vol, a local vol, or the roots of Heston's variances today and in the long run.
"""

from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace

import jax

from jaxpricer.arrays import Columns
from jaxpricer.batching.concrete import Results, value_at_resolutions_of
from jaxpricer.calibration.sensitivity.refit import Move, Refits
from jaxpricer.declarations.record import declared
from jaxpricer.models import Model
from jaxpricer.numerics.platforms import chosen_device
from jaxpricer.portfolio.books.part import Part

VOL_GREEKS = ("vega", "vanna", "volga")
# Prices are differenced over this much vol; or under a fit, over this share of the step between its refits.
_VOL_STEP, _SHARE_OF_REFIT_STEP = 5e-4, 0.1


def needs_differences(part: Part, in_totals: bool) -> bool:
    """Whether vega needs finite differences, because more moves than the one parameter that engines differentiate."""
    if part.family.is_basket:
        return any(needs_differences(one, in_totals) for one in part.assets)
    if part.refits:
        return True
    return len(part.family.model.vol_columns()) > 1 and (in_totals or part.asset is not None)


def shocked(part: Part, shift: float) -> Part:
    if not shift:
        return part
    if part.family.is_basket:
        return part.map_assets(lambda one: shocked(one, shift))
    return with_model(part, part.refits.after(Move(vol=shift))) if part.refits else _with_own_vols_moved(part, shift)


def _bumped(part: Part, shift: float) -> Part:
    """Like `shocked`, for a shift so small that the result must be smooth in it."""
    return with_model(part, part.refits.nearby(shift)) if part.refits else _with_own_vols_moved(part, shift)


def step(part: Part) -> float:
    """The shift over which prices are differenced."""
    return _SHARE_OF_REFIT_STEP * part.refits.vol_step if part.refits else _VOL_STEP


def with_model(part: Part, refitted: Model) -> Part:
    """Replace the model, but keep the rows' own optional parameters, such as a vol shift."""
    assert part.asset is not None
    case, model = part.case, refitted.aged(part.asset.elapsed)
    own = {one.column: case.model.fields()[one.column] for one in declared(type(model)) if not one.required}
    return part.with_case(case._replace(model=case.model.from_fields(model.fields() | own)))


def _with_own_vols_moved(part: Part, shift: float) -> Part:
    model = part.family.model
    moved = {name: model.with_vol_shifted(part.columns[name], shift) for name in model.vol_columns()}
    return replace(part, columns=part.columns | moved)


def _refit_on(device: object, refits: Refits, shift: float) -> None:
    with jax.default_device(device):
        refits.after(Move(vol=shift))


@contextmanager
def refitting_meanwhile(parts: Sequence[Part], shocks: Sequence[float], greeks: Collection[str]) -> Iterator[None]:
    """Make the refits that these shocks and Greeks will need on another thread, while the rows are being priced."""
    worker, sides = (
        ThreadPoolExecutor(1, thread_name_prefix="jaxpricer-refits"),
        (-1, 1) * bool({*greeks} & {*VOL_GREEKS}),
    )
    # No thread can start while Python shuts down. A refit that fails here fails again where it is needed.
    with suppress(RuntimeError):
        for refits in dict.fromkeys(one.refits for part in parts for one in part.assets if one.refits):
            for shift in (*(side * refits.vol_step for side in sides), *filter(None, shocks)):
                worker.submit(_refit_on, chosen_device(), refits, shift)
    try:
        yield
    finally:
        worker.shutdown(wait=False, cancel_futures=True)


def vol_greeks(parts: Sequence[Part], priced: Sequence[Results], wanted: Collection[str]) -> list[Results]:
    """By central differences. Each row stays at the resolution that priced it, so that its error moves smoothly."""
    if not parts:
        return []
    offsets = (-1, 1, 0) if "volga" in wanted else (-1, 1)
    moves = [
        (part.with_asset(at, _bumped(asset, steps * step(asset))), results)
        for part, results in zip(parts, priced, strict=True)
        for at, asset in enumerate(part.assets)
        for steps in offsets
    ]
    moved, like = zip(*moves, strict=True)
    bumped, by_part = iter(value_at_resolutions_of(moved, like, ["delta"] * ("vanna" in wanted))), []
    for part, unbumped in zip(parts, priced, strict=True):
        by_asset = [[next(bumped) for _ in offsets] for _ in part.family.models]
        outputs = _differences(part, [[one.outputs for one in own] for own in by_asset], wanted)
        runs = (
            _differences(part, [[one.runs for one in own] for own in by_asset], wanted) if by_asset[0][0].runs else {}
        )
        by_part.append(Results(outputs, unbumped.tolerance, runs=runs))
    return by_part


def _differences(part: Part, bumped: Sequence[Sequence[Columns]], wanted: Collection[str]) -> Columns:
    by_asset = []
    for at, (size, (down, up, *middle)) in enumerate(zip(map(step, part.assets), bumped, strict=True)):
        by_asset.append(greeks := {"vega": (up["price"] - down["price"]) / (2 * size)})
        if "vanna" in wanted:
            vannas = (up["delta"] - down["delta"]) / (2 * size)
            greeks["vanna"] = vannas[..., at] if part.family.is_basket else vannas
        if "volga" in wanted:
            greeks["volga"] = (up["price"] - 2 * middle[0]["price"] + down["price"]) / size**2
    return {name: part.together([greeks[name] for greeks in by_asset]) for name in by_asset[0]}
