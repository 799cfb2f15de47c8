"""Refuse a Greek of a user's payoff that autodiff would get wrong, by finding bare comparisons in its function."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxpricer.arrays import Columns, Numeric, is_traced
from jaxpricer.engines import Family
from jaxpricer.engines.montecarlo.own_payoff import Path, payments
from jaxpricer.errors import InputError
from jaxpricer.pieces.observables import OwnPayoff
from jaxpricer.precision import float64

# JAX's primitives, by the order of the first derivative that they make wrong, with what a user calls each.
_STEPS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_STEPS |= {name: name for name in ("sign", "floor", "ceil", "round", "rem", "argmin", "argmax")}
_KINKS = {"max": "maximum", "min": "minimum", "reduce_max": "max", "reduce_min": "min", "clamp": "clip"}
_KINKS |= {name: name for name in ("abs", "sort", "cummax", "cummin", "top_k")}
_SECOND_ORDER = ("gamma", "vanna", "volga")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Probe(Path):
    """Its methods have the right shapes, and use none of those primitives."""

    def above(self, values: Any, level: Any) -> jax.Array:
        return 1.0 * jnp.subtract(values, level)

    def minimum(self, first: Any, second: Any) -> jax.Array:
        return self.above(first, second)

    def min(self, values: Any, axis: int = 0) -> jax.Array:
        return 1.0 * jnp.sum(jnp.asarray(values), axis)


def _operations(jaxpr: Any, are_random: list[bool]) -> Iterator[str]:
    """The primitives that act on real numbers which depend on the spots."""
    random = {variable for variable, is_random in zip(jaxpr.invars, are_random, strict=True) if is_random}
    for equation in jaxpr.eqns:
        inputs = [not isinstance(one, core.Literal) and one in random for one in equation.invars]
        if not any(inputs):
            continue
        random |= {*equation.outvars}
        name = equation.primitive.name
        if any(
            is_random and one.aval.dtype.kind == "f" for one, is_random in zip(equation.invars, inputs, strict=True)
        ):
            if name == "convert_element_type" and equation.outvars[0].aval.dtype.kind != "f":
                name = "floor"
            # An equality with another random number picks out a path's extreme, and one with itself tests for NaN.
            yield "argmax" if name in ("eq", "ne") and all(inputs) and len({*equation.invars}) > 1 else name
        for inner in core.jaxprs_in_params(equation.params):
            # In a loop anything may come to depend on the spots.
            is_call = name not in ("scan", "while") and len(inner.invars) == len(inputs)
            yield from _operations(inner, inputs if is_call else [True] * len(inner.invars))


class _Faults(NamedTuple):
    of_first_order: str | None
    of_second_order: str | None


@lru_cache(maxsize=64)
def _faults(function: Callable[..., Any], count: int, assets: int, names: tuple[str, ...]) -> _Faults:
    def paid(spots: Numeric, by_asset: Numeric, times: Numeric, parameters: dict[str, Numeric]) -> Numeric:
        payoff = OwnPayoff(parameters=parameters, function=function, count=count)
        return payments(payoff, _Probe(times, spots, by_asset, jnp.ones(()), True))

    with float64():
        jaxpr = jax.make_jaxpr(paid)(
            np.ones(count), np.ones((count, assets)), np.ones(count), dict.fromkeys(names, 1.0)
        )
    found = {*_operations(jaxpr.jaxpr, [True, True, False, *[False] * len(names)])}
    steps, kinks = (", ".join(words[name] for name in words if name in found) for words in (_STEPS, _KINKS))
    of_steps = (
        steps
        and f"the payoff applies {steps} to the spots, which makes every Greek wrong; use path.above and path.below"
    )
    of_kinks = kinks and (
        f"the payoff applies {kinks} to the spots, which makes gamma, vanna and volga wrong; use path.maximum, "
        "path.minimum, path.max and path.min, or ask only for other Greeks"
    )
    return _Faults(of_steps or None, of_steps or of_kinks or None)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _guarded(faults: tuple[str | None, ...], inputs: Columns) -> Columns:
    """The same inputs. A derivative through them raises the fault of its order."""
    return inputs


@_guarded.defjvp
def _guarded_jvp(
    faults: tuple[str | None, ...], primals: tuple[Columns], tangents: tuple[Columns]
) -> tuple[Columns, Columns]:
    if faults[0]:
        raise InputError(faults[0])
    return _guarded(faults[1:], *primals) if any(faults[1:]) else primals[0], tangents[0]


def with_guarded_greeks(family: Family, columns: Columns, greeks: Collection[str]) -> Columns:
    """Raise if one of these Greeks would be wrong. The traced columns then do the same for any further derivative."""
    if not isinstance(payoff := family.terms.observable, OwnPayoff):
        return columns
    faults = _faults(payoff.function, payoff.count, len(family.models), tuple(payoff.parameters))
    if greeks and (fault := faults[bool({*greeks} & {*_SECOND_ORDER})]):
        raise InputError(fault)
    traced = {name: value for name, value in columns.items() if is_traced(value)}
    return columns | _guarded(faults[bool(greeks) :], traced) if traced and any(faults) else columns
