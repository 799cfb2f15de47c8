"""A move of the spot, and the delta, gamma and vanna that follow from what it holds fixed.

`model` holds the model's parameters and its grid. `moneyness` holds the implied vol at each ratio of strike to spot,
which takes only a grid that moves with the spot. `strike` holds each strike's implied vol. A call or a put is then
priced by Black-Scholes at its own implied vol, and any other contract by fitting the model again.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from jaxpricer.arrays import SAME_TIME, Columns, Numeric
from jaxpricer.batching.concrete import Results, value_at_resolutions_of, value_rows
from jaxpricer.calibration.sensitivity.refit import SMALL_SPOT_MOVE, Move
from jaxpricer.engines import Settings
from jaxpricer.errors import InputError, choice
from jaxpricer.models import BlackScholes
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.portfolio.books import vol_moves
from jaxpricer.portfolio.books.part import Part
from jaxpricer.pricing.implied.rows import has_one_vol, implied_rows
from jaxpricer.pricing.implied.smile import ModelSmile

STICKY_MEANINGS = {
    "model": "A move of the spot holds the model's parameters fixed.",
    "strike": "A move of the spot holds each strike's implied vol fixed.",
    "moneyness": "A move of the spot holds the implied vol at each moneyness fixed.",
}
SPOT_GREEKS = ("delta", "gamma", "vanna")
NO_QUOTES = "--sticky strike fits this contract's model again, so it needs a fit that has its quotes; give --fit"
# Prices are differenced over the largest of these relative moves that is within this share of a standard deviation, and
# of the distance to any barrier. Refits are made at the moves themselves: between them a fitted grid is not smooth.
_STEPS, _OF_STD_DEV, _OF_DISTANCE = SMALL_SPOT_MOVE / 4.0 ** np.arange(3), 0.1, 0.5
_USUAL_VOL = 0.2
# A price implies a vol only if its time value is this many times its estimated error.
_ERROR_MARGIN = 10.0
# A perpetual has no expiry, so its vol is taken at this maturity.
_LONG_RUN = 10.0


def at_spot(part: Part, growth: Numeric) -> Part:
    """The rows with their spots multiplied by `growth`, whose second axis, if any, is for a basket's assets.

    A barrier that has been touched stays touched.
    """
    assets = part.case.assets
    by_asset = growth.T if np.ndim(growth) == 2 else [growth] * len(assets)
    case = part.case.with_assets(
        [one.with_market(spot=one.market.spot * by) for one, by in zip(assets, by_asset, strict=True)]
    )
    if (barrier := case.terms.barrier) is not None:
        before, after = (one.market.spot / one.terms.strike for one in (part.case, case))
        has_touched = part.has_touched_its_barrier()
        lower, upper = (
            np.where(
                has_touched, level + (after - before) if part.family.is_spread else level * (after / before), level
            )
            for level in (barrier.lower, barrier.upper)
        )
        case = case.with_terms(barrier=replace(barrier, lower=lower, upper=upper))
    return part.with_case(case)


def check_sticky(sticky: str, engine: str) -> None:
    choice("sticky", sticky, tuple(STICKY_MEANINGS))
    if sticky == "strike" and engine == "forward":
        raise InputError("--sticky strike prices calls and puts by Black-Scholes, which the forward engine cannot do")


def takes_its_implied_vol(part: Part, sticky: str) -> bool:
    return sticky == "strike" and not part.family.is_lognormal and has_one_vol(part.family)


def changes_its_model(part: Part, sticky: str) -> bool:
    if part.family.is_basket:
        return sticky != "model" and any(changes_its_model(one, sticky) for one in part.assets)
    if sticky == "strike":
        return not part.family.is_lognormal and not has_one_vol(part.family)
    return sticky == "moneyness" and part.family.has(WithLeverage)


def lacks_quotes(part: Part, sticky: str) -> bool:
    return sticky == "strike" and any(changes_its_model(one, sticky) and not one.refits for one in part.assets)


def with_model_after(part: Part, move: Move, sticky: str) -> Part:
    """The model that the rows have after a move. The spot itself is left as it is."""
    if part.family.is_basket:
        return part.map_assets(lambda one: with_model_after(one, move, sticky))
    if not changes_its_model(part, sticky):
        return vol_moves.shocked(part, move.vol)
    if sticky == "strike":
        assert part.refits
        return vol_moves.with_model(part, part.refits.after(move))
    part = vol_moves.shocked(part, move.vol)
    spots = part.family.model.columns()["spots"]
    return replace(part, columns=part.columns | {spots: part.columns[spots] * (1 + move.spot)})


def lives(part: Part) -> np.ndarray:
    """A positive maturity for each row, at which to read a vol."""
    return np.full(len(part.rows), _LONG_RUN) if part.family.is_perpetual else np.maximum(part.case.maturity, 1e-6)


def vols_at_strikes(part: Part) -> np.ndarray:
    """The model's European vol at each row's strike; or where that is too far out to have one, the nearest known."""
    smile, strike, maturity = ModelSmile.of_rows(part.case), part.strikes, lives(part)
    vols = smile.vols(strike, maturity)
    if np.isnan(vols).any() and part.asset:
        vols = np.where(np.isnan(vols), part.asset.implied_vols(strike, maturity), vols)
    if np.isnan(vols).any():
        vols = np.where(np.isnan(vols), smile.vols(smile.forwards(maturity), maturity), vols)
    return np.nan_to_num(vols)


def implied_vols(part: Part, prices: np.ndarray, errors: np.ndarray, settings: Settings) -> np.ndarray:
    """The Black-Scholes vols of calls and puts, in their own style. NaN where a price has too little time value."""
    flat = part.with_case(part.case._replace(model=BlackScholes.from_fields({"vol": np.zeros(1)})))
    return implied_rows(flat, prices, Settings(accuracy=settings.accuracy), _ERROR_MARGIN * errors)[0]


def at_implied_vols(part: Part, settings: Settings, priced: Results | None = None) -> Part:
    """Calls and puts under Black-Scholes, each at the vol that gives its price."""
    outputs = (priced or value_rows(part, settings)).outputs
    vols = implied_vols(part, outputs["price"], outputs["error"] * part.case.terms.strike, settings)
    if (unknown := np.isnan(vols)).any():
        vols[unknown] = vols_at_strikes(part.only(unknown))
    flat = part.with_case(part.case._replace(model=BlackScholes.from_fields({"vol": vols})))
    return replace(flat, asset=None)


def sticky_greeks(part: Part, priced: Results, settings: Settings, wanted: Collection[str], sticky: str) -> None:
    """Replace delta, gamma and vanna in `priced` with those in which the model moves with the spot."""
    names = [name for name in SPOT_GREEKS if name in wanted]
    if takes_its_implied_vol(part, sticky):
        found = value_rows(at_implied_vols(part, settings, priced), settings, names)
        priced.outputs |= {name: found.outputs[name] for name in names}
        priced.runs |= {name: found.runs[name] for name in names if name in found.runs}
        return
    if not changes_its_model(part, sticky):
        return
    steps, centres = _stencils(part, sticky)
    for step, centre in set(zip(steps.tolist(), centres.tolist(), strict=True)):
        rows = (steps == step) & (centres == centre)
        for asset in (at for at, one in enumerate(part.assets) if changes_its_model(one, sticky)):
            moved = _by_differences(part.only(rows), asset, priced.only(rows), sticky, step, centre, "vanna" in wanted)
            where = (..., rows, asset) if part.family.is_basket else (..., rows)
            for old, new in zip((priced.outputs, priced.runs), moved, strict=False):
                for name in old.keys() & names:
                    old[name] = np.array(old[name])
                    old[name][where] = new[name]


def _stencils(part: Part, sticky: str) -> tuple[np.ndarray, np.ndarray]:
    """Each row's step, and the middle of its three points in steps, which is off the spot only beside a barrier."""
    terms, spot = part.case.terms, part.case.market.spot
    ahead = [np.where(times < SAME_TIME, np.inf, times).min(axis=1) for times in terms.dates()]
    largest = _OF_STD_DEV * _USUAL_VOL * np.sqrt(np.min([lives(part), *ahead], axis=0))
    room = np.full((2, len(spot)), np.inf)
    if (barrier := terms.barrier) is not None and barrier.times is None and not part.family.is_spread:
        distances = abs(np.stack([barrier.lower, barrier.upper]) * terms.strike / spot - 1)
        room = np.where(part.has_touched_its_barrier(), np.inf, _OF_DISTANCE * distances)
    # A grid that only slides with the spot is smooth over any step.
    steps = _STEPS[1:] if sticky == "moneyness" else _STEPS
    steps = steps[(steps[:-1, None] > np.minimum(largest, room.min(axis=0))).sum(axis=0)]
    return steps, (room[0] < steps).astype(int) - (room[1] < steps)


def _by_differences(
    part: Part, asset: int, like: Results, sticky: str, step: float, centre: int, with_vanna: bool
) -> list[Columns]:
    """The Greeks in one asset; and if the rows were simulated, those of each run."""
    own = part.assets[asset]
    vol_step, size = own.refits.vol_step if own.refits else vol_moves.step(own), step * own.case.market.spot
    shifts, is_moved = (0.0, *[-vol_step, vol_step] * with_vanna), np.arange(len(part.family.models)) == asset
    moved = [
        at_spot(
            part.with_asset(asset, with_model_after(own, move, sticky)),
            part.together(1 + move.spot * is_moved[:, None]),
        )
        for move in (Move(shift, (centre + at) * step) for shift in shifts for at in (-1, 0, 1))
    ]
    results = value_at_resolutions_of(moved, [like] * len(moved), ())

    def greeks(prices: list[np.ndarray]) -> Columns:
        down, middle, up = np.reshape(prices, (-1, 3, *prices[0].shape)).swapaxes(0, 1)
        gammas = (up - 2 * middle + down) / size**2
        deltas = (up - down) / (2 * size) - centre * size * gammas
        return {
            "delta": deltas[0],
            "gamma": gammas[0],
            "vanna": (deltas[-1] - deltas[len(deltas) // 2]) / (2 * vol_step),
        }

    tables = [[one.outputs for one in results], [one.runs for one in results]]
    return [greeks([one["price"] for one in table]) for table in tables if table[0]]
