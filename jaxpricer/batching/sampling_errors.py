"""The errors of simulated Greeks, and a note on the rows where one is too large to rely on."""

from collections.abc import Iterator

import numpy as np

from jaxpricer.arrays import Columns
from jaxpricer.batching.concrete import Results
from jaxpricer.batching.plan import Batch
from jaxpricer.engines.montecarlo.engine import mean_and_error
from jaxpricer.schedules import DAYS_PER_YEAR

# A Greek is doubtful if its error is above this share of it, and would misstate the profit from the moves below by
# more than this share of the price's tolerance.
_OF_ITSELF, _OF_TOLERANCE = 0.1, 0.1
NOISY = f"simulation leaves an error of over {_OF_ITSELF:.0%} in"
_SPOT_MOVE, _VOL_MOVE, _RATE_MOVE, _TIME_MOVE = 0.05, 0.05, 0.005, 1 / DAYS_PER_YEAR


def error_column(greek: str) -> str:
    return f"{greek}_error"


def greek_errors(results: Results) -> Columns:
    """By `error_column`. Each is NaN on the rows that were not simulated, and there are none if no row was."""
    greeks = (name for name in results.runs if name != "price")
    return {error_column(name): mean_and_error(results.runs[name])[1] for name in greeks}


def doubtful_greeks(batch: Batch, results: Results) -> Iterator[tuple[np.ndarray, str]]:
    """Rows whose price is accurate, and a note that names their doubtful Greeks."""
    if not (errors := greek_errors(results)):
        return
    case = batch.case
    move = _SPOT_MOVE * np.stack(np.broadcast_arrays(*(asset.spot for asset in case.market.assets)), axis=-1)
    moves = {"delta": move, "gamma": move**2 / 2, "vega": _VOL_MOVE, "theta": _TIME_MOVE, "rho": _RATE_MOVE}
    moves |= {"vanna": move * _VOL_MOVE, "volga": _VOL_MOVE**2 / 2, "dividend_rho": _RATE_MOVE}
    names = np.array([name for name in moves if error_column(name) in errors], str)
    least, is_accurate = _OF_TOLERANCE * results.tolerance * case.size, results.outputs["error"] <= results.tolerance
    is_doubtful = np.zeros((len(is_accurate), len(names)), bool)
    for at, name in enumerate(names):
        values, error = (one.reshape(len(least), -1) for one in (results.outputs[name], errors[error_column(name)]))
        allowed = np.maximum(_OF_ITSELF * abs(values), least[:, None] / moves[name])
        is_doubtful[:, at] = (error > allowed).any(axis=1) & is_accurate
    for which in np.unique(is_doubtful[is_doubtful.any(axis=1)], axis=0):
        note = f"{NOISY} {', '.join(names[which])}; try accuracy high"
        yield np.flatnonzero((is_doubtful == which).all(axis=1)), note
