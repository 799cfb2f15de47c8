"""The names that a book's columns go by."""

from collections.abc import Sequence

import polars as pl

from jaxpricer.errors import InputError
from jaxpricer.io.books import sizes
from jaxpricer.io.tables.headers import header_key
from jaxpricer.io.values import cells

# Beside its own name, each column has synonyms, and after the bar loose names that count only if it has no other.
# `price`, `theta`, `rho` and the other outputs are absent on purpose: a priced book can be priced again.
_NAMES = {
    "type": "option_type opt_type call_put put_call cp cp_flag call_or_put option_right | kind right pc flag payoff",
    "style": "exercise_style exercise_type option_style | exercise",
    "model": "model_name pricing_model |",
    "knock": "knock_type in_out | barrier_type",
    "underlying": "underlier underlying_symbol underlying_ticker | ticker symbol asset",
    "strike": "strike_price exercise_price strike_px | k",
    "maturity": "time_to_maturity time_to_expiry time_to_expiration maturity_years maturity_yrs expiry_years ttm tte "
    "| t tau years t_years tenor term",
    "expiry": "expiry_date expiration expiration_date maturity_date exp_date expire_date | expires exp",
    "days": "days_to_expiry days_to_maturity days_to_expiration maturity_days expiry_days dte | t_days",
    "spot": "spot_price underlying_price stock_price underlying_spot spot_px | s s0 underlying_last",
    "rate": "interest_rate risk_free_rate risk_free riskless_rate zero_rate | r rf interest",
    "dividend_yield": "div_yield dividend_rate div_yld dividend_yld | q yield dividend div",
    "vol": "volatility | implied_vol implied_volatility iv sigma",
    "jump_intensity": "jump_rate jump_lambda | lambda",
    "jump_mean": "jump_mu |",
    "jump_std": "jump_vol jump_sigma jump_stdev |",
    "heston_v0": "| v0",
    "heston_kappa": "| kappa",
    "heston_theta": "| long_run_variance",
    "heston_sigma": "| vol_of_vol volvol",
    "heston_rho": "| correlation",
    "barrier_lower": "lower_barrier barrier_low down_barrier | lower",
    "barrier_upper": "upper_barrier barrier_high up_barrier | upper",
    "rebate": "|",
    "quantity": "qty | position contracts units",
    "multiplier": "contract_multiplier | mult",
    "side": "|",
    "monitoring_times": "monitoring_dates | observation_times observation_dates",
    "exercise_times": "exercise_dates |",
    "dividends": "cash_dividends discrete_dividends |",
}
COLUMNS = tuple(_NAMES)

_MEANINGS = {
    header_key(name): (column, loose)
    for column, names in _NAMES.items()
    for loose, group in enumerate(f"{column} {names}".split("|"))
    for name in group.split()
}
# These count where no column above has the meaning and the cells suit it. The first name that does is taken.
_FALLBACKS = {
    "underlying": "chain_symbol root_symbol",
    "spot": "underlying_last_price underlying_mark undl_price index_price",
    "multiplier": "contract_size shares_per_contract",
    "mark": "mark mark_price market_price mkt_price mid mid_price option_price price current_price",
    "last": "last_price last close_price closing_price share_price close settlement_price premium",
    "bid": "bid bid_price bid_sell",
    "ask": "ask ask_price ask_buy",
    "currency": "currency ccy currency_primary",
    "asset_class": "security_type asset_class asset_category asset_type instrument_type sec_type",
    "detail": "data_discriminator level_of_detail",
    "as_of": "valuation_date as_of as_of_date pricing_date report_date position_date quote_date",
}
_ANY_CELLS_SUIT = ("underlying", "asset_class", "currency", "detail", "as_of")
_SYMBOLS = "symbol option_symbol contract_symbol occ_symbol occ option_code local_symbol instrument_name"
# These are a user's own labels in a book that spells out its contracts, and so count only in one that does not.
_LOOSE_SYMBOLS = "instrument financial_instrument contract ticker security description name id"


def _keys(names: str) -> list[str]:
    return [header_key(name) for name in names.split()]


_SYMBOL_KEYS = {*_keys(_SYMBOLS), *_keys("instrument financial_instrument contract ticker security")}
_KNOWN_KEYS = {*_MEANINGS, *_SYMBOL_KEYS, "id"}
_OTHER_KEYS = {key for names in _FALLBACKS.values() for key in _keys(names)}


def _key(header: str) -> str:
    """Schwab explains its abbreviations, as in `Qty (Quantity)`."""
    short, _, long = (header_key(part) for part in header.partition("("))
    return long if long in _MEANINGS and _MEANINGS.get(short) == _MEANINGS[long] else header_key(header)


def score_header(row: Sequence[str]) -> int:
    """How many book columns a row names."""
    keys = set(map(_key, row))
    known = keys & _KNOWN_KEYS
    quantities = map(_key, filter(sizes.names_quantity, row))
    return len(known.union(keys & _OTHER_KEYS, quantities)) if known else 0


def is_unknown(header: str) -> bool:
    return _key(header) not in _KNOWN_KEYS | _OTHER_KEYS and not sizes.names_quantity(header)


def names_holdings(row: Sequence[str]) -> bool:
    """Whether a header has a symbol and a quantity."""
    return bool(set(map(_key, row)) & _SYMBOL_KEYS) and any(map(sizes.names_quantity, row))


def locate_columns(name: str, headers: Sequence[str], sample: pl.DataFrame) -> dict[str, int]:
    """The position of each column that has a meaning. `sample` settles names that brokers use for different things."""
    keys = [_key(header) for header in headers]

    def named(names: str) -> list[int]:
        return [at for wanted in _keys(names) for at, key in enumerate(keys) if key == wanted]

    def suits(column: str, at: int) -> bool:
        return _suits(column, sample[str(at)])

    found: dict[str, list[tuple[int, int]]] = {}
    for at, key in enumerate(keys):
        if key in _MEANINGS:
            column, loose = _MEANINGS[key]
            found.setdefault(column, []).append((loose, at))
    typed = [(loose, at) for loose, at in found.get("type", ()) if suits("type", at)]
    typed = typed or [(0, at) for at in named("side") if suits("type", at)]
    spelt_out = bool(typed and "strike" in found)

    positions: dict[str, int] = {}
    candidates = named(_SYMBOLS) + ([] if spelt_out else named(_LOOSE_SYMBOLS))
    with_options = [at for at in candidates if cells.symbol_share(sample[str(at)])]
    for at in [*with_options, *named("symbol")][:1]:
        positions["symbol"] = at
    # A broker's Type may be OPTION, or Margin, beside a symbol or another column that says call or put.
    untyped = [(loose, at) for loose, at in found.get("type", ()) if (loose, at) not in typed]
    if typed or with_options or ("symbol" in positions and "strike" not in found):
        classes = [(loose, at) for loose, at in untyped if suits("asset_class", at) or not sample[str(at)].count()]
        found["type"] = typed + [candidate for candidate in untyped if candidate not in classes]
        if classes and not named(_FALLBACKS["asset_class"]):
            positions["asset_class"] = classes[0][1]
    # Side may be call or put, and Position long or short.
    found["side"] = [(loose, at) for loose, at in found.get("side", ()) if not suits("type", at)]
    found["quantity"] = [
        (loose, at) for loose, at in found.get("quantity", ()) if suits("quantity", at) or not suits("side", at)
    ]
    for column, claims in found.items():
        if claims := sorted(claim for claim in claims if claim[1] != positions.get("symbol")):
            positions[column] = _only_claim(name, headers, column, claims)

    for column, names in _FALLBACKS.items():
        free = [at for at in named(names) if at not in positions.values()]
        fitting = [at for at in free if column in _ANY_CELLS_SUIT or suits(column, at)]
        if column not in positions and (fitting := fitting or free * (column in ("mark", "last"))):
            positions[column] = fitting[0]
    return positions | sizes.locate_sizes(headers, sample, positions, "symbol" in positions and not spelt_out)


def _only_claim(name: str, headers: Sequence[str], column: str, claims: list[tuple[int, int]]) -> int:
    (loose, first), *others = claims
    if others and others[0][0] == loose:
        pair = f"{headers[first].strip()!r} and {headers[others[0][1]].strip()!r}"
        raise InputError(f"{name}: the columns {pair} both mean {column}; rename or remove one")
    return first


def _suits(column: str, sample: pl.Series) -> bool:
    """Whether any of these cells could belong to the column."""
    text = cells.as_text(sample).drop_nulls().unique()
    if column == "type":
        return cells.parse_words(text, cells.SIGNS)["value"].count() > 0
    if column == "side":
        return sizes.has_sides(text)
    if column == "asset_class":
        return text.str.contains(
            "(?i)opt|stock|stk|equit|share|etf|fund|futur|bond|cash|margin|short|long|^buy|^sell"
        ).any()
    return sizes.has_numbers(text)
