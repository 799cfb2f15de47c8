"""Refuse a Greek of a user's payoff that autodiff would get wrong, by finding bare comparisons in its function."""

import hashlib
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxpricer.arrays import Columns, Numeric, is_traced
from jaxpricer.engines import Family
from jaxpricer.engines.montecarlo.own_payoff import Path, payments
from jaxpricer.errors import InputError
from jaxpricer.pieces import Terms
from jaxpricer.pieces.observables import OwnPayoff
from jaxpricer.precision import float64

# JAX's primitives, by the order of the first derivative that they make wrong, with what a user calls each.
_STEPS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!= or a test of truth"}
_STEPS |= {name: name for name in ("sign", "floor", "ceil", "round", "rem", "argmin", "argmax")}
_KINKS = {"max": "maximum", "min": "minimum", "reduce_max": "max", "reduce_min": "min", "clamp": "clip"}
_KINKS |= {name: name for name in ("abs", "sort", "cummax", "cummin", "top_k")}
_SECOND_ORDER = ("gamma", "vanna", "volga")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Probe(Path):
    """Its methods have the right shapes, differ from each other, and use none of those primitives."""

    def above(self, values: Any, level: Any) -> jax.Array:
        return 1.0 * jnp.subtract(values, level)

    def minimum(self, first: Any, second: Any) -> jax.Array:
        return 2.0 * jnp.subtract(first, second)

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
                name = "ne" if equation.outvars[0].aval.dtype.kind == "b" else "floor"
            # A number is compared with itself only to test for NaN.
            if name not in ("eq", "ne") or equation.invars[0] is not equation.invars[1]:
                yield name
        for inner in core.jaxprs_in_params(equation.params):
            if name == "while" or len(inner.invars) != len(inputs):
                yield from _operations(inner, [True] * len(inner.invars))
                continue
            # Whatever a loop carries may come to depend on the spots.
            carried = [
                name == "scan" and one.aval.ndim == getattr(own.aval, "ndim", None)
                for one, own in zip(equation.invars, inner.invars, strict=True)
            ]
            yield from _operations(inner, [*map(max, inputs, carried)])


def _faults(found: Collection[str]) -> tuple[str | None, str | None]:
    """Why its first derivatives would be wrong, and why its second ones would."""
    steps, kinks = (
        ", ".join(dict.fromkeys(words[name] for name in words if name in found)) for words in (_STEPS, _KINKS)
    )
    of_steps = steps and (
        f"the payoff applies {steps} to the spots, which makes every Greek wrong; use path.above and path.below, "
        "and multiply by their results"
    )
    of_kinks = kinks and (
        f"the payoff applies {kinks} to the spots, which makes gamma, vanna and volga wrong; use path.maximum, "
        "path.minimum, path.max and path.min, or ask only for other Greeks"
    )
    return of_steps or None, of_steps or of_kinks or None


@dataclass(frozen=True)
class _Inspected:
    """A user's function as it behaves now. If a global that it reads has changed, it needs another kernel."""

    function: Callable[..., Any] = field(compare=False)
    identity: int
    digest: str
    faults: tuple[str | None, str | None]

    def __call__(self, *arguments: Any, **parameters: Any) -> Any:
        return self.function(*arguments, **parameters)


def inspected(terms: Terms, assets: int) -> Terms:
    if not isinstance(payoff := terms.observable, OwnPayoff):
        return terms

    def paid(spots: Numeric, by_asset: Numeric, times: Numeric, parameters: dict[str, Numeric]) -> Numeric:
        return payments(replace(payoff, parameters=parameters), _Probe(times, spots, by_asset, jnp.ones(())))

    ones = np.ones(payoff.count)
    with float64():
        traced = jax.make_jaxpr(paid)(
            ones, np.ones((payoff.count, assets)), ones, dict.fromkeys(payoff.parameters, 1.0)
        )
    if is_traced(traced.consts):
        raise InputError("the payoff uses a traced value from outside it; pass that in parameters")
    digest = hashlib.sha256(str(traced.jaxpr).encode() + b"".join(np.asarray(one).tobytes() for one in traced.consts))
    faults = _faults({*_operations(traced.jaxpr, [True, True, False, *[False] * len(payoff.parameters)])})
    function = _Inspected(payoff.function, id(payoff.function), digest.hexdigest(), faults)
    return replace(terms, observable=replace(payoff, function=function))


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
    assert isinstance(payoff.function, _Inspected)
    faults = payoff.function.faults
    if greeks and (fault := faults[bool({*greeks} & {*_SECOND_ORDER})]):
        raise InputError(fault)
    traced = {name: value for name, value in columns.items() if is_traced(value)}
    return columns | _guarded(faults[bool(greeks) :], traced) if traced and any(faults) else columns
