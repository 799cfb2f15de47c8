"""The intervals of a piecewise Heston fit, and the penalty that keeps its steps small."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer import curves
from jaxpricer.arrays import Numeric, is_traced
from jaxpricer.calibration.parametric.parameters import Box, by_interval, vector_indices
from jaxpricer.calibration.quotes.surface import Surface
from jaxpricer.curves import Curve
from jaxpricer.errors import InputError
from jaxpricer.models import Model

# The most intervals that are chosen. Fewer are padded to this, so that they share a kernel.
_INTERVALS = 8
# Each interval brings three unknowns, and should bring twice as many quotes.
_QUOTES_AN_INTERVAL = 6
# The weight in the loss of each squared step in ln theta, ln sigma and atanh rho: a step of 1 costs as much as an error
# of 0.045 vol points. On index chains, five times this raises the error by a tenth.
PENALTY = 2e-7
# Quotes hardly distinguish fast reversion with a large sigma from slow reversion with a small one, nor one strong
# correlation from another, so a fit can drift to where grids price badly: one crypto chain ran to a kappa of 46 and a
# sigma of 30. Any excess over these ordinary sizes is therefore penalised like a step, times a factor.
_ORDINARY = {"kappa": 10.0, "sigma": 3.5, "rho": 0.8}
_EXCESS_FACTOR = {"kappa": 8.0, "sigma": 8.0, "rho": 2.0}
# Beyond this correlation a grid's error is judged strictly, and most barriers would need a far finer one.
_BOUNDS = {"rho": (-0.9, 0.9)}
# Keeps the size of a step finite at a theta or sigma of 0, and at a rho of 1.
_SOFTENING = 1e-4


def usual_bounds(start: Model) -> dict[str, tuple[float, float]]:
    """The default bounds of a fit, where they differ from those that the model declares."""
    return dict(_BOUNDS) if start.stepped else {}


def _from_expiries(surface: Surface) -> np.ndarray:
    """The expiries nearest to a geometric series from the first to the last."""
    used = np.asarray(surface.weight) > 0
    expiries = np.unique(np.asarray(surface.maturity)[used.any(axis=1)])
    count = int(np.clip(used.sum() // _QUOTES_AN_INTERVAL, 1, _INTERVALS))
    if len(expiries) <= count:
        return expiries
    targets = np.geomspace(expiries[-1], expiries[0], count)
    return np.unique(expiries[np.abs(np.log(expiries / targets[:, None])).argmin(axis=1)])


def intervals_for(start: Model, surface: Surface, keep_own: bool = True) -> np.ndarray | None:
    """The end of each interval, padded by repeating the last; or None for a model that is fitted without steps."""
    stepped = start.stepped
    for name in (name for name, column in start.columns().items() if column in start.curves and name not in stepped):
        advice = f"steps of {', '.join(stepped)} alone" if stepped else "no steps; use PiecewiseHeston for those"
        raise InputError(f"{name} must be a number in a {start.name} fit, which finds {advice}")
    if not stepped:
        return None
    own = [curve.times for curve in start.curves.values()] if keep_own else []
    if is_traced(own or (surface.maturity, surface.weight)):
        raise InputError("the intervals of a fit cannot be traced; start from a PiecewiseHeston with concrete times")
    ends = np.unique(np.concatenate(own)) if own else _from_expiries(surface)
    return np.pad(ends, (0, -len(ends) % _INTERVALS), mode="edge")


def on_intervals(model: Model, times: Numeric | None) -> Model:
    """Give each stepped parameter one value for each interval: the value in force at the interval's end."""
    if times is None:
        return model
    values = {model.columns()[name]: curves.in_force(getattr(model, name), "step", times) for name in model.stepped}
    return model.from_fields(
        model.fields() | {column: Curve.unchecked(times, one + 0 * times) for column, one in values.items()}
    )


def without_padding(model: Model, times: np.ndarray | None) -> Model:
    count = 0 if times is None else len(np.unique(times))
    return model.with_curves(lambda curve, _: jax.tree.map(lambda leaf: leaf[:count], curve))


def shares(times: Array) -> Array:
    """Equal weights for the intervals, and none for padding."""
    real = jnp.diff(times, prepend=0.0) > 0
    return real / real.sum()


def _scaled(name: str, value: Numeric) -> Array:
    return jnp.arctanh((1 - _SOFTENING) * value) if name == "rho" else jnp.log(value + _SOFTENING)


def sizes(kind: type[Model], parameters: Array, box: Box) -> Array:
    """The terms of the penalty: each step, and each unfixed parameter's excess over its ordinary size."""
    model, indices = by_interval(kind, parameters, box.times), vector_indices(kind, box.times)
    terms = [jnp.diff(_scaled(name, getattr(model, name))) for name in model.stepped]
    for name, ordinary in _ORDINARY.items():
        excess = jnp.maximum(_scaled(name, jnp.abs(parameters[indices[name]])) - _scaled(name, ordinary), 0.0)
        terms.append(_EXCESS_FACTOR[name] * excess * (box.high > box.low)[indices[name]])
    return jnp.hstack(terms)
