"""A local vol as a pure function of a surface's vols."""

import numpy as np

from jaxpricer.arrays import Numeric, is_traced, namespace
from jaxpricer.calibration.local.rows import Bootstrap, stacked
from jaxpricer.calibration.local.slices import arrange
from jaxpricer.calibration.local.trust import half_spread, trust_in
from jaxpricer.calibration.quotes.surface import Surface
from jaxpricer.declarations.record import shape_of, with_float64
from jaxpricer.errors import InputError
from jaxpricer.market import Market, Underlying
from jaxpricer.models import Model
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.precision import require_float64
from jaxpricer.pricing.implied.smile import vols_of

_EQUAL_WEIGHTS_TOLERANCE = 1e-4


def fit_local_vol(
    kind: type[WithLeverage], surface: Surface, market: Market | None, tolerance: float | None, most_steps: int
) -> tuple[Model, Numeric, Numeric]:
    """The model, its error in vol, and whether it converged."""
    if market is None or is_traced((market, surface._replace(vol=None))) or shape_of(market):
        raise InputError("a LocalVol fit needs one concrete market, as `market`; only the surface's vols may be traced")
    if (underlying := Underlying.of(with_float64(market))).dividends is not None:
        raise InputError("fit_surface takes no cash dividends; use calibrate, or a yield that gives the same forwards")
    if tolerance is not None and not 0 < tolerance < np.inf:
        raise InputError(f"tolerance must be positive, not {tolerance!r}")
    used = np.asarray(surface.weight) > 0
    maturity, moneyness, weight = (
        np.broadcast_to(np.asarray(one, float), used.shape)[used]
        for one in (np.asarray(surface.maturity)[:, None], surface.moneyness, surface.weight)
    )
    if traced := is_traced(surface.vol):
        require_float64(surface.vol)
    vol = (surface.vol if traced else np.asarray(surface.vol, float))[used]
    tolerance = tolerance or (half_spread(weight) if np.ptp(weight) else _EQUAL_WEIGHTS_TOLERANCE)
    slices, _, places = arrange(maturity, moneyness, vol, trust_in(weight, tolerance, False), underlying)
    bootstrap = Bootstrap.of(kind, slices, underlying.spot, None, most_steps)
    rows = bootstrap.traced() if traced else stacked(row for _, row in bootstrap.fitted())
    errors = vols_of(rows.prices.ravel()[places], maturity, moneyness) - vol
    return bootstrap.model(rows.values), namespace(errors).sqrt((errors**2).mean()), rows.settled.all()
