"""A method's value, and its derivatives by forward-mode autodiff."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpricer.engines.method import Family, Method
from jaxpricer.fields import Fields

Outputs = dict[str, Array]
GREEKS = ("delta", "gamma", "vega", "theta", "rho", "vanna", "volga", "dividend_rho")
BARRIERS = ("barrier_lower", "barrier_upper")


def parameter_columns(family: Family) -> list[str]:
    """The fields whose derivative is reported as d_<field>."""
    return [*family.model.columns().values(), *(BARRIERS if family.terms.knock else ())]


def output_names(family: Family, greeks: bool) -> list[str]:
    return ["price", "error", *([*GREEKS, *(f"d_{name}" for name in parameter_columns(family))] if greeks else [])]


def _directional(function: Callable[[Fields], Any], names: list[str]) -> Callable[[Fields, Array], tuple[Any, Any]]:
    """The function and its derivative, in the direction that has one weight for each name."""

    def both(fields: Fields, weights: Array) -> tuple[Any, Any]:
        moving = {name: fields[name] for name in names}
        tangents = {name: weights[index] * jnp.ones_like(fields[name]) for index, name in enumerate(names)}
        return jax.jvp(lambda moved: function(fields | moved), (moving,), (tangents,))

    return both


def outputs(method: Method, family: Family, fields: Fields, greeks: bool) -> Outputs:
    """One group's outputs. Forward mode gives each row its own derivatives while the rows share one solve."""
    if not greeks:
        return method.value(fields)._asdict()

    # Where the variance is an axis of the grid, none of these enters the solve: they only move the point that is read.
    vol = family.model.vol_column
    state = ["spot", vol, *(name for name in ("rate", "dividend_yield") if name in (method.row_fields or ()))]
    others = [name for name in ("maturity", "rate", "dividend_yield", *parameter_columns(family)) if name in fields]
    others = [name for name in others if name not in state]

    along_others = jax.vmap(_directional(method.value, others), in_axes=(None, 0), out_axes=(None, 0))
    value, slopes = along_others(fields, jnp.eye(len(others)))

    def second_order(first: Array, second: Array) -> tuple[Array, Array]:
        slope = _directional(lambda moved: method.value(moved).price, state)
        return _directional(lambda moved: slope(moved, first)[1], state[:2])(fields, second)

    # The pairs are (spot, spot), (vol, vol), (spot, vol), then each further field on its own.
    pairs = jnp.array([(0, 0), (1, 1), (0, 1), *((index, 0) for index in range(2, len(state)))])
    firsts, seconds = jax.vmap(second_order)(jnp.eye(len(state))[pairs[:, 0]], jnp.eye(2)[pairs[:, 1]])
    slope = dict(zip(others, slopes.price, strict=True)) | dict(zip(state, [*firsts[:2], *firsts[3:]], strict=True))

    gamma, volga, vanna = seconds[:3]
    vega = slope[vol]
    if family.model.stochastic_variance:
        root = jnp.sqrt(fields[vol])
        vega, vanna, volga = 2 * root * vega, 2 * root * vanna, 2 * vega + 4 * fields[vol] * volga
    if not family.terms.knock and "dividend_times" not in fields:
        # The true price is convex; an element that holds the exercise boundary can ring below zero.
        gamma = jnp.maximum(gamma, 0.0)
    theta = -slope.get("maturity", 0 * gamma)
    named = (slope["spot"], gamma, vega, theta, slope["rate"], vanna, volga, slope["dividend_yield"])
    by_parameter = {f"d_{name}": slope[name] for name in parameter_columns(family)}
    return value._asdict() | dict(zip(GREEKS, named, strict=True)) | by_parameter
