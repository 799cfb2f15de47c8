"""Imply a chain's forwards and discount factors, together with the early-exercise premiums that depend on them."""

from dataclasses import replace

import numpy as np

from jaxpricer.calibration.quotes import one_sided
from jaxpricer.calibration.quotes.chain import Chain
from jaxpricer.calibration.quotes.parity import imply_curve, parity_rows, rate_error
from jaxpricer.calibration.quotes.plausibility import AbsurdRate, borrow_fee
from jaxpricer.calibration.quotes.smiles import Smiles
from jaxpricer.errors import InputError
from jaxpricer.models import BlackScholes

# We alternate between premiums and the curve until no forward or discount factor moves by this relative amount.
_PREMIUM_ROUNDS, _SETTLED, _FORWARD_ROUNDS = 12, 2e-5, 3
_TOLERABLE_RATE_ERROR = 0.01


def imply_smiles(chain: Chain, own_markets: bool = False) -> Smiles:
    needs_premium = chain.is_american and not chain.vols_only
    try:
        market = imply_curve(chain, chain.price, own_markets=own_markets)
    except AbsurdRate:
        if not needs_premium:
            raise
        return _when_hard_to_borrow(chain, own_markets)
    smiles = Smiles(chain, market, np.zeros(len(chain.strike)), own_markets)
    if chain.vols_only and chain.dividends()[1].any() and chain.quotes.dividends and not own_markets:
        return _as_prices(smiles)
    # A deep American call is exercised before an ex-date, and so says nothing of the forward.
    exercised = chain.quotes.dividends and chain.is_american
    if market.one_sided and not own_markets and not exercised:
        smiles = _with_revealed_forwards(smiles)
    # Where the spot alone fixes the forwards, no premium can move them.
    return _with_flat_premium(smiles) if needs_premium and not (own_markets and market.one_sided) else smiles


def _when_hard_to_borrow(chain: Chain, own_markets: bool) -> Smiles:
    """A high borrow fee makes calls worth exercising early, so parity gives no rate until premiums are stripped."""
    market = imply_curve(replace(chain, quotes=replace(chain.quotes, rate=0.0)), chain.price, None, own_markets)
    fee = borrow_fee(market.curve.forwards, market.spots, market.curve.maturities)
    try:
        if not fee or rate_error(chain) < _TOLERABLE_RATE_ERROR:
            return _with_flat_premium(Smiles(chain, market, np.zeros(len(chain.strike)), own_markets))
    except AbsurdRate:
        if not fee:
            raise
    raise InputError("the stock is hard to borrow, and these quotes cannot tell the rate from the fee; give --rate")


def _as_prices(given: Smiles) -> Smiles:
    """Convert a table of vols to European prices, since a premium can only be stripped from a price."""
    chain, note = given.chain, "The vols were taken as those of Europeans on each expiry's forward."
    rows = np.flatnonzero(~np.logical_or.reduce(list(chain.faults.values())))
    quotes = replace(chain.quotes, style="european", notes=(*chain.quotes.notes, note))
    sign, price = np.where(chain.strike < given.forwards(), -1.0, 1.0), np.full(len(chain.strike), np.nan)
    priced = replace(given, chain=replace(chain, quotes=quotes, sign=sign, price=price, vols_only=False, rounding=0.0))
    price[rows] = priced.prices(BlackScholes.from_fields({"vol": chain.quoted_vol[rows]}), rows)
    return priced


def _with_revealed_forwards(given: Smiles) -> Smiles:
    """Keep the given spot's forwards unless deep quotes contradict them. Depth depends on the forward, so iterate."""
    stated, quotes = given.curve.forwards, given.chain.quotes
    first_gap = one_sided.gap_by_slope(given)
    smiles = given.implied_again(given.premium, stated * np.exp(first_gap)) if first_gap else given
    yield_given = quotes.dividend_yield is not None or quotes.table["dividend_yield"].count() > 0
    for _ in range(_FORWARD_ROUNDS):
        gaps, errors = one_sided.forward_gaps(smiles)
        gaps += np.log(smiles.curve.forwards / stated)
        if not (np.abs(gaps) > one_sided.SIGNIFICANT * errors).any():
            return given
        revealed = stated * np.exp(one_sided.pooled(gaps, errors, given.curve.maturities, yield_given))
        smiles = given.implied_again(given.premium, revealed)
    return smiles


def _with_flat_premium(given: Smiles) -> Smiles:
    """Strip each American quote's Black-Scholes premium and imply the curve again, until it settles."""
    smiles, chain, vols = given, given.chain, None
    # On curves or with dividends a vol costs more, and for a table of vols the premiums serve only parity.
    wanted = parity_rows(chain, chain.price) if given.follows_curves else True
    for _ in range(_PREMIUM_ROUNDS):
        vols = smiles.implied(np.where(wanted, chain.price, np.nan), "american", guesses=vols)[0]
        rows = np.flatnonzero(np.isfinite(vols))
        premium = np.full(len(vols), np.nan)
        premium[rows] = chain.price[rows] - smiles.prices(BlackScholes.from_fields({"vol": vols[rows]}), rows)
        old, smiles = smiles.curve, smiles.implied_again(premium, given.revealed)
        moves = np.log([smiles.curve.forwards / old.forwards, smiles.curve.discounts / old.discounts])
        if np.abs(moves).max() < _SETTLED:
            break
    return smiles
