"""What the Greeks in the first market predict for each row's change in price."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxpricer.arrays import SAME_TIME, Columns
from jaxpricer.batching.concrete import Results, value_at_resolutions_of
from jaxpricer.engines import Settings
from jaxpricer.market import Underlying
from jaxpricer.portfolio.books import spot_moves, vol_moves
from jaxpricer.portfolio.books.part import Part
from jaxpricer.portfolio.books.valuation import value_with_greeks
from jaxpricer.portfolio.explain.pairs import Pair
from jaxpricer.portfolio.markets.assets import Asset
from jaxpricer.pricing.implied.smile import ModelSmile

TERMS = ("theta", "delta", "gamma", "vega", "vanna", "rho", "dividend_rho")
_OF_THE_MOVE = 0.5


def _filled(changes: np.ndarray, maturity: np.ndarray, strike: np.ndarray) -> np.ndarray:
    """A quote that has expired, or is too far out to have a vol, moves as its neighbours in the nearest expiry do."""
    filled, known = np.nan_to_num(changes), np.isfinite(changes)
    for expiry in np.unique(maturity[~known]) if known.any() else ():
        nearest = maturity[known][abs(maturity[known] - expiry).argmin()]
        sources, gaps = np.flatnonzero(known & (maturity == nearest)), ~known & (maturity == expiry)
        sources = sources[np.argsort(strike[sources])]
        filled[gaps] = np.interp(strike[gaps], strike[sources], changes[sources])
    return filled


def _quote_changes(pair: Pair, before: Asset, after: Asset, sticky: str) -> np.ndarray:
    """How far the vol at each of the first fit's quotes moves, beyond what time and the spot do to it."""
    assert before.fit.quotes is not None
    strike, maturity = (before.fit.quotes[name].to_numpy() for name in ("strike", "maturity"))
    growth, aged = float(np.median(pair.growth)), before.after(float(np.median(pair.years)))
    # A future's price is not the spot of a fit to several futures, but it moves as that does.
    spot = before.fit.spot if pair.start.on_future else float(np.median(pair.start.case.market.spot))
    old, new = (
        Underlying(np.float64(one), aged.carry["rate"], aged.carry["dividend_yield"]) for one in (spot, spot * growth)
    )
    is_live = (life := maturity - aged.elapsed) > SAME_TIME
    strikes, lives, changes = strike[is_live], life[is_live], np.full(len(life), np.nan)
    held = ModelSmile(aged.model, new if sticky == "model" else old)
    earlier = held.vols(strikes / growth if sticky == "moneyness" else strikes, lives)
    changes[is_live] = ModelSmile(after.model, new).vols(strikes, lives) - earlier
    return _filled(changes, maturity, strike)


def _along_the_move(pairs: Sequence[Pair], sticky: str) -> list[tuple[Part, np.ndarray | float]]:
    """Each pair's first part, and how far its vol moves. Under two fits, each quote moves by its own share of that."""
    by_fit: dict[tuple[int, int], tuple[Asset, float]] = {}
    moves: list[tuple[Part, np.ndarray | float]] = []
    for pair in pairs:
        before, after = pair.start.asset, pair.end.asset
        if pair.start.family.is_basket:
            assets, sizes = zip(*_along_the_move(pair.assets, sticky), strict=True)
            sources = tuple(one.source for one in assets)
            moves.append(
                (replace(pair.settled, sources=sources), pair.start.together([np.atleast_1d(one) for one in sizes]))
            )
        elif not pair.moves("vol") and sticky == "model":
            moves.append((pair.settled, 0.0))
        elif before and before.refits and after:
            if (key := (id(before), id(after))) not in by_fit:
                changes, asset = _quote_changes(pair, before, after, sticky), copy.copy(before)
                size = float(abs(changes).max())
                asset.refits = before.refits.along(changes / (size or 1.0))
                by_fit[key] = asset, size
            moves.append((replace(pair.settled, asset=by_fit[key][0]), by_fit[key][1]))
        else:
            earlier = pair.after_time if sticky == "strike" else pair.after_spot(sticky)
            moves.append(
                (pair.settled, spot_moves.vols_at_strikes(pair.after("vol")) - spot_moves.vols_at_strikes(earlier))
            )
    return moves


def _dividends_due(part: Part) -> np.ndarray | float:
    """The value today of the cash dividends before each row's expiry."""
    market, maturity = part.case.market, spot_moves.lives(part)
    if (paid := market.dividends) is None:
        return 0.0
    is_due = (paid.times > 0) & (paid.times <= maturity[:, None] + SAME_TIME)
    return (is_due * paid.amounts * np.exp(-market.averaged(maturity).rate[:, None] * paid.times)).sum(axis=1)


def _terms(pair: Pair, greeks: Columns) -> Columns:
    """Rates and yields move by the change in the zero rate to each row's expiry."""
    move, states = pair.start.case.market.spot * (pair.growth - 1), [pair.after(one) for one in ("vol", "dividends")]
    old, new = (part.case.market.averaged(spot_moves.lives(part)) for part in states)
    more_cash = _dividends_due(states[1]) - _dividends_due(states[0])
    of_yield = greeks.get("dividend_rho", 0.0) * (new.dividend_yield - old.dividend_yield)
    # A spot that is held over an ex-date has in effect risen by the dividend.
    net_move, years_lived = move + pair.dividends_paid, np.minimum(pair.years, spot_moves.lives(pair.start))
    return {
        "theta": greeks["theta"] * years_lived + greeks["delta"] * pair.dividends_paid,
        "delta": greeks["delta"] * move,
        "gamma": greeks["gamma"] * net_move**2 / 2,
        "vega": greeks.get("vega", 0.0) + 0 * move,
        "vanna": greeks.get("vanna", 0.0) * net_move,
        "rho": greeks.get("rho", 0.0) * (new.rate - old.rate),
        "dividend_rho": of_yield - greeks["delta"] * more_cash,
    }


def _terms_of_basket(pair: Pair, results: Results) -> Columns:
    """Its gamma is taken along the move, by a second difference, so that it has the cross gammas too."""
    greeks, count = results.outputs, len(pair.assets)
    by_asset = [
        _terms(
            one,
            {name: value[:, at] if value.ndim > 1 else value / count for name, value in greeks.items()}
            | {"gamma": 0.0},
        )
        for at, one in enumerate(pair.assets)
    ]
    paid = pair.start.together([one.dividends_paid / one.start.case.market.spot for one in pair.assets])
    moved = [
        spot_moves.at_spot(pair.settled, 1 + share * (pair.growth - 1 + paid))
        for share in (-_OF_THE_MOVE, _OF_THE_MOVE)
    ]
    down, up = (one.outputs["price"] for one in value_at_resolutions_of(moved, [results] * 2, ()))
    gamma = (up - 2 * greeks["price"] + down) / _OF_THE_MOVE**2 / 2
    return {name: sum(one[name] for one in by_asset) for name in TERMS} | {"gamma": gamma}


def predictions(pairs: Sequence[Pair], settings: Settings, sticky: str) -> list[Columns]:
    """For each pair, every one of `TERMS`."""
    carry = ("rho", "dividend_rho") * any(pair.moves("rates") or pair.moves("dividends") for pair in pairs)
    valued = value_with_greeks(
        [pair.settled for pair in pairs], settings, ("delta", "gamma", "theta", *carry), True, sticky
    )
    moving: list[tuple[Part, Results, np.ndarray | float]] = [
        (part, results, size)
        for (part, size), results in zip(_along_the_move(pairs, sticky), valued, strict=True)
        if np.any(size)
    ]
    in_vols = vol_moves.vol_greeks([part for part, _, _ in moving], [results for _, results, _ in moving], ("vanna",))
    for (_, results, size), greeks in zip(moving, in_vols, strict=True):
        results.outputs |= {name: size * value for name, value in greeks.outputs.items()}
    return [
        _terms_of_basket(pair, results) if pair.start.family.is_basket else _terms(pair, results.outputs)
        for pair, results in zip(pairs, valued, strict=True)
    ]
