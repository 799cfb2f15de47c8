"""A scenario, as a transformation of the market that some rows are priced in."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpricer.arrays import SAME_TIME
from jaxpricer.calibration.sensitivity.refit import Move
from jaxpricer.engines import Settings
from jaxpricer.portfolio.books import spot_moves
from jaxpricer.portfolio.books.part import Part
from jaxpricer.portfolio.books.time_moves import after_todays_events, later, with_last_fixing
from jaxpricer.portfolio.books.vol_moves import shocked
from jaxpricer.schedules import DAYS_PER_YEAR


class Scenario(NamedTuple):
    """Every shock but that of the spot, since rows that differ only in their spot can share a solve."""

    vol_shock: float = 0.0
    day_shock: float = 0.0
    rate_shock: float = 0.0

    @property
    def years(self) -> float:
        return self.day_shock / DAYS_PER_YEAR


def _with_rates_moved(part: Part, shift: float) -> Part:
    """A future's price is held, so its yield moves with the rate."""
    if shift and part.family.is_basket:
        return part.map_assets(lambda one: _with_rates_moved(one, shift))
    moved = ("rate", "dividend_yield") if part.on_future else ("rate",)
    return replace(part, columns=part.columns | {name: part.columns[name] + shift for name in moved}) if shift else part


def _at_spots(part: Part, spot_shocks: Sequence[float], first_rows: np.ndarray) -> Part:
    """The rows once for each spot shock, in one batch. Each copy is numbered from its entry in `first_rows`."""
    columns = part.columns | {name: np.concatenate([value] * len(spot_shocks)) for name, value in part.by_row.items()}
    rows = (first_rows[:, None] + part.rows).ravel()
    paid = np.tile(part.paid, len(spot_shocks)) if np.ndim(part.paid) else part.paid
    copies = replace(part, columns=columns, shape=rows.shape, rows=rows, paid=paid)
    return spot_moves.at_spot(copies, np.repeat(1 + np.array(spot_shocks), len(part.rows)))


def in_scenario(
    part: Part, scenario: Scenario, spot_shocks: Sequence[float], count: int, sticky: str, settings: Settings
) -> Iterator[Part]:
    """Parts that hold the rows once for each spot shock, as if their chunk of `count` rows were repeated."""
    part, first_rows = _with_rates_moved(part, scenario.rate_shock), count * np.arange(len(spot_shocks))
    terms = part.case.terms
    # Until time passes, a fixing of today moves with the spot, as it does for delta.
    if (scenario.years or terms.events) and any((times < SAME_TIME).any() for times in terms.dates()):
        part = after_todays_events(part)
    part = with_last_fixing(part) if scenario.years else part
    if spot_moves.changes_its_model(part, sticky):
        for at, shock in enumerate(spot_shocks):
            moved = spot_moves.with_model_after(part, Move(scenario.vol_shock, shock), sticky)
            yield later(_at_spots(moved, [shock], first_rows[at : at + 1]), scenario.years)
    elif spot_moves.takes_its_implied_vol(part, sticky):
        flat = spot_moves.at_implied_vols(later(shocked(part, scenario.vol_shock), scenario.years), settings)
        yield _at_spots(flat, spot_shocks, first_rows)
    else:
        yield later(_at_spots(shocked(part, scenario.vol_shock), spot_shocks, first_rows), scenario.years)
