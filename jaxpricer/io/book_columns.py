"""The names that a book's columns go by."""

from collections.abc import Sequence

from jaxpricer.errors import InputError
from jaxpricer.io.headers import header_key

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
    "dividend_yield": "div_yield dividend_rate div_yld | q yield dividend div",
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


def score_header(cells: Sequence[str]) -> int:
    """How many book columns a row names."""
    keys = {header_key(cell) for cell in cells}
    return len(keys & _MEANINGS.keys()) + ("id" in keys)


def locate_columns(name: str, headers: Sequence[str]) -> dict[str, int]:
    """The position of each book column that the headers name."""
    found: dict[str, list[tuple[int, int]]] = {}
    for position, header in enumerate(headers):
        if meaning := _MEANINGS.get(header_key(header)):
            found.setdefault(meaning[0], []).append((meaning[1], position))
    positions = {}
    for column, candidates in found.items():
        (loose, first), *others = sorted(candidates)
        if others and others[0][0] == loose:
            pair = f"{headers[first].strip()!r} and {headers[others[0][1]].strip()!r}"
            raise InputError(f"{name}: the columns {pair} both mean {column}; rename or remove one")
        positions[column] = first
    return positions
