"""Every row of a grid in turn, and derivatives back through them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import Numeric, namespace
from jaxpricer.calibration.local.expiry import (
    Row,
    Slopes,
    fit_expiry,
    follow_expiry,
    price_expiry,
    pull_back,
    today,
)
from jaxpricer.calibration.local.loss import CEILING_GROWTH, Reached, Stage
from jaxpricer.calibration.local.slices import Slices
from jaxpricer.calibration.parametric.descent import Optimiser
from jaxpricer.engines.grid import Grid
from jaxpricer.engines.spectral.presets import forward_preset
from jaxpricer.models import BlackScholes, Heston, HestonSLV, LocalVol, Model
from jaxpricer.models.local import Leveraged

MOST_STEPS = 300
# From today's certainty a rough Jacobian is poor, and a first row with more trust than this would creep to its best.
# So it first takes a few steps with the trust divided by each of these.
_STIFF, _EASINGS, _EASED_STEPS = 4000.0, (100.0, 10.0), 6


def mixed(model: Model, mixing: Numeric) -> Heston:
    """The Heston with this model's variance, and its sigma times the mixing."""
    fields, sigma = model.fields(), Heston.columns()["sigma"]
    return Heston.from_fields(fields | {sigma: mixing * fields[sigma]})


class March(NamedTuple):
    """A fit's problem: its quotes, what a leverage of one would give, and the level of the forward equation's grid."""

    slices: Slices
    stage: Stage
    level: int = 0

    @classmethod
    def of(
        cls,
        slices: Slices,
        spot: Numeric,
        heston: Heston | None,
        most_steps: int | None,
        level: int = 0,
        ceiling_growth: float = CEILING_GROWTH,
    ) -> "March":
        base = BlackScholes.from_fields({"vol": np.float64(1)}) if heston is None else heston
        stage = Stage(base, namespace(spot).log(spot), np.int64(most_steps or MOST_STEPS), np.float64(ceiling_growth))
        return cls(slices, stage, level)

    @property
    def grid(self) -> Grid:
        return forward_preset(self.stage.base.stochastic_variance, self.level)

    def model(self, values: Numeric) -> Leveraged:
        kind = HestonSLV if self.stage.base.stochastic_variance else LocalVol
        spots = namespace(self.slices).exp(self.slices.knots)
        grid = {"times": self.slices.maturity, "spots": spots, kind.table_name: values, "shift": np.float64(0)}
        fields = {column: grid[name] for name, column in kind.columns().items() if name in grid}
        return kind.from_fields(self.stage.base.fields() | fields)

    def _slice(self, at: int) -> Slices:
        return Slices(*(member[at] for member in self.slices))

    def fitted(self, starts: np.ndarray | None = None) -> Iterator[tuple[Reached, Row]]:
        """What each expiry was handed, and its row. One kernel serves any number of them."""
        reached, optimiser = today(self.grid, self.stage.base), Optimiser("lm")
        for at, start in enumerate(np.nan * self.slices.knots if starts is None else starts):
            handed, quotes = reached, self._slice(at)
            if at == 0 and starts is None and quotes.trust.max() > _STIFF:
                brief = self.stage._replace(most_steps=np.int64(_EASED_STEPS))
                for eased in (quotes._replace(trust=quotes.trust / factor) for factor in _EASINGS):
                    start = fit_expiry(self.grid, optimiser, brief, handed, eased, start)[1].values
            reached, row = fit_expiry(self.grid, optimiser, self.stage, handed, quotes, start)
            yield handed, row

    def prices(self, values: np.ndarray) -> np.ndarray:
        """Of the slices' quotes, under a grid with these values."""
        reached, found = today(self.grid, self.stage.base), []
        for at, row in enumerate(values):
            reached, prices = price_expiry(self.grid, self.stage, reached, self._slice(at), row)
            found.append(prices)
        return np.array(found)

    def slopes_in_vols(self, handed: Sequence[Reached], values: np.ndarray, of_values: np.ndarray) -> np.ndarray:
        """From a value's slopes in the fitted grid, to those in the vols of the slices."""
        later = jax.tree.map(np.zeros_like, Slopes(handed[0].density, handed[0].logs))
        found = np.zeros(self.slices.vols.shape)
        # An expiry after the last that the value depends on has no part in it.
        for at in reversed(range(np.flatnonzero(of_values.any(axis=1)).max(initial=-1) + 1)):
            arguments = (self.stage, handed[at], self._slice(at), values[at], later, of_values[at])
            later, found[at] = pull_back(self.grid, *arguments)
        return found

    def traced(self) -> Row:
        """All the rows. Their values have the derivatives of the best fit, and not of the steps that led there."""

        def step(handed: Reached, quotes: Slices) -> tuple[Reached, Row]:
            unknown = jnp.full(quotes.knots.shape, jnp.nan)
            row = fit_expiry(self.grid, Optimiser("lm"), *lax.stop_gradient((self.stage, handed, quotes)), unknown)[1]
            reached, values, prices = follow_expiry(self.grid, self.stage, handed, quotes, row.values)
            return reached, row._replace(values=_only_if(row.settled, values), prices=prices)

        return lax.scan(step, today(self.grid, self.stage.base), self.slices)[1]


def stacked(rows: Iterable[Row]) -> Row:
    """With a first axis for the expiries."""
    return Row(*map(np.array, zip(*rows, strict=True)))


def _only_if(settled: Array, values: Array) -> Array:
    """Short of the best fit the derivatives mean nothing, and are NaN."""
    return _with_slope(values, jnp.where(settled, 1.0, jnp.nan))


@jax.custom_jvp
def _with_slope(values: Array, slope: Array) -> Array:
    return values


_with_slope.defjvps(lambda change, _, __, slope: slope * change, None)
