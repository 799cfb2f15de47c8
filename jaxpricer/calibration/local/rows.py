"""The bootstrap: fit the table's rows in order of expiry, and differentiate back through them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import Numeric, namespace
from jaxpricer.calibration.local.expiry import Row, Slopes, fit_expiry, follow_expiry, price_expiry, pull_back, today
from jaxpricer.calibration.local.loss import CEILING_GROWTH, ExpiryState, Stage
from jaxpricer.calibration.local.slices import Slices
from jaxpricer.engines import Grid
from jaxpricer.engines.spectral.presets import forward_preset
from jaxpricer.models import Model
from jaxpricer.models.capabilities import VarianceAxis
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.models.lognormal import Lognormal

MOST_STEPS = 300
# Starting from today's point mass, the coarse Jacobian is poor, and a first row with more trust than this converges
# slowly. So that row first takes a few steps with the trust divided by each of these factors.
_STIFF, _EASINGS, _EASED_STEPS = 4000.0, (100.0, 10.0), 6
# So does any row with more trust than this, as in a smooth table, since it may otherwise end at a local minimum.
_VERY_STIFF = 20_000.0


class Bootstrap(NamedTuple):
    """A bootstrap's inputs: the quotes, the model at a leverage of one, and the forward equation's grid level."""

    kind: type[WithLeverage]
    slices: Slices
    stage: Stage
    level: int = 0

    @classmethod
    def of(
        cls,
        kind: type[WithLeverage],
        slices: Slices,
        spot: Numeric,
        base: Model | None,
        most_steps: int | None,
        level: int = 0,
        ceiling_growth: float = CEILING_GROWTH,
    ) -> "Bootstrap":
        """With no base model, the grid holds the whole vol."""
        base = base or Lognormal.from_fields({"vol": np.float64(1)})
        stage = Stage(base, namespace(spot).log(spot), np.int64(most_steps or MOST_STEPS), np.float64(ceiling_growth))
        return cls(kind, slices, stage, level)

    @property
    def grid(self) -> Grid:
        return forward_preset(self.stage.base.has(VarianceAxis), self.level)

    def model(self, values: Numeric) -> WithLeverage:
        spots = namespace(self.slices).exp(self.slices.knots)
        return self.kind.from_grid(self.stage.base, self.slices.maturity, spots, values)

    def _slice(self, index: int) -> Slices:
        return Slices(*(member[index] for member in self.slices))

    def start_compiling(self) -> None:
        """Begin on the fit, and on the finer pricing that checks it, so that one is traced while the other compiles."""
        quotes, values, finer = self._slice(0), self.slices.knots[0], self._replace(level=self.level + 1)
        fit_expiry.prepare(self.grid, self.stage, today(self.grid, self.stage.base), quotes, values)
        price_expiry.prepare(finer.grid, self.stage, today(finer.grid, self.stage.base), quotes, values)

    def fitted(self, starts: np.ndarray | None = None) -> Iterator[tuple[ExpiryState, Row]]:
        """The incoming state and the fitted row of each expiry. One kernel serves any number of expiries."""
        state = today(self.grid, self.stage.base)
        for index, start in enumerate(np.nan * self.slices.knots if starts is None else starts):
            incoming, quotes = state, self._slice(index)
            if starts is None and quotes.trust.max() > (_VERY_STIFF if index else _STIFF):
                start = self._eased_start(incoming, quotes, _EASED_STEPS)
            state, row = fit_expiry(self.grid, self.stage, incoming, quotes, start)
            # Tight quotes can trap a search that starts far from them, and its row would then spoil the later ones.
            if not row.settled and row.steps >= MOST_STEPS:
                start = self._eased_start(incoming, quotes, MOST_STEPS)
                if (second := fit_expiry(self.grid, self.stage, incoming, quotes, start))[1].settled:
                    state, row = second
            yield incoming, row

    def _eased_start(self, incoming: ExpiryState, quotes: Slices, steps: int) -> np.ndarray:
        """A row that is fitted to the quotes with less trust in them."""
        stage, values = self.stage._replace(most_steps=np.minimum(steps, self.stage.most_steps)), np.nan * quotes.knots
        for factor in _EASINGS:
            _, row = fit_expiry(self.grid, stage, incoming, quotes._replace(trust=quotes.trust / factor), values)
            values = row.values
        return values

    def prices(self, values: np.ndarray) -> np.ndarray:
        """The prices of the slices' quotes, under a table with these values."""
        state, by_expiry = today(self.grid, self.stage.base), []
        for index, row in enumerate(values):
            state, prices = price_expiry(self.grid, self.stage, state, self._slice(index), row)
            by_expiry.append(prices)
        return np.array(by_expiry)

    def gradient(
        self, incoming: Sequence[ExpiryState], values: np.ndarray, of_values: np.ndarray
    ) -> tuple[np.ndarray, Model]:
        """The gradients of a value in the slices' vols and in the base model, from that in the fitted table."""
        later, of_base = jax.tree.map(np.zeros_like, (Slopes(incoming[0].density, incoming[0].logs), self.stage.base))
        of_vols = np.zeros(self.slices.vols.shape)
        # Expiries after the last row that the value depends on contribute nothing.
        for index in reversed(range(np.flatnonzero(of_values.any(axis=1)).max(initial=-1) + 1)):
            arguments = (self.stage, incoming[index], self._slice(index), values[index], later, of_values[index])
            later, of_vols[index], through_this_row = pull_back(self.grid, *arguments)
            of_base = jax.tree.map(np.add, of_base, through_this_row)
        return of_vols, of_base

    def traced(self) -> Row:
        """All the rows. Their values have the derivatives of the best fit, and not of the steps that led there."""

        def step(incoming: ExpiryState, quotes: Slices) -> tuple[ExpiryState, Row]:
            unknown = jnp.full(quotes.knots.shape, jnp.nan)
            row = fit_expiry(self.grid, *lax.stop_gradient((self.stage, incoming, quotes)), unknown)[1]
            state, values, prices = follow_expiry(self.grid, self.stage, incoming, quotes, row.values)
            # The implicit derivatives hold only at the best fit, so they are NaN if the search did not converge.
            values = _with_slope(values, jnp.where(row.settled, 1.0, jnp.nan))
            return state, row._replace(values=values, prices=prices)

        return lax.scan(step, today(self.grid, self.stage.base), self.slices)[1]


def stacked(rows: Iterable[Row]) -> Row:
    """The rows as one `Row`, whose fields have a first axis for the expiries."""
    return Row(*map(np.array, zip(*rows, strict=True)))


@jax.custom_jvp
def _with_slope(values: Array, slope: Array) -> Array:
    return values


_with_slope.defjvps(lambda change, _, __, slope: slope * change, None)
