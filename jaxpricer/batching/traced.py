"""Value rows under a JAX transformation. Work is shared along broadcast axes; nothing can be refined or raised."""

import math
from collections.abc import Collection
from functools import partial

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.batching.derivatives import Request, outputs
from jaxpricer.batching.greeks import named_greeks, request_for
from jaxpricer.compiling.program import program
from jaxpricer.engines.method import Family, Method
from jaxpricer.engines.routing import Settings, routes
from jaxpricer.errors import InputError
from jaxpricer.fields import SCHEDULES, Fields, Numeric, checks, is_traced, shape_of

# With no way to warn, a price whose estimated error is above this fraction of the strike becomes NaN.
GROSS_ERROR = 1e-3


@program(static=2, title=lambda method, _: method.title)
def _by_groups(method: Method, request: Request, fields: Fields) -> Fields:
    """The axes along which a shared field varies number the groups; the others number the rows of each."""
    shape, row_fields = shape_of(fields), method.row_fields or fields.keys()
    shared = shape_of({name: value for name, value in fields.items() if name not in row_fields})
    shared = shared or (1,) * len(shape)
    order = sorted(range(len(shape)), key=lambda axis: shared[axis] == 1)

    def arrange(name: str, value: Array) -> Array:
        tail = value.shape[-1:] if name in SCHEDULES else ()
        full = jnp.broadcast_to(value, (shape if name in row_fields else shared) + tail)
        full = full.transpose([*order, *range(len(shape), full.ndim)])
        return full.reshape(math.prod(shared), *([-1] if name in row_fields else []), *tail)

    one_group = partial(outputs, method, request=request)
    groups = {name: arrange(name, value) for name, value in fields.items()}
    if math.prod(shared) == 1:
        found = one_group({name: value[0] for name, value in groups.items()})
    else:
        found = jax.vmap(one_group)(groups) if method.layouts[0].side_by_side else lax.map(one_group, groups)
    restored = [shape[axis] for axis in order]
    return {name: value.reshape(restored).transpose(np.argsort(order).tolist()) for name, value in found.items()}


def _by_legs(method: Method, fields: Fields, request: Request) -> Fields:
    shape, legs = shape_of(fields), []
    for leg in method.legs(fields):
        if leg.differentiated:
            found = request.restore(_by_groups(leg.method, request.within(leg.fields), leg.fields))
        else:
            found = _by_groups(leg.method, Request(), lax.stop_gradient(leg.fields))
        legs.append({name: jnp.broadcast_to(value, shape) for name, value in found.items()})
    found = method.combine(fields, legs)
    return {name: found[name] for name in ("price", *request.names())} | {"error": lax.stop_gradient(found["error"])}


def _differentiable_only(where: Numeric, fields: Fields) -> Fields:
    """Cut the derivatives of rows that another route prices, so that a NaN here cannot leak into them."""

    def cut(name: str, value: Numeric) -> Numeric:
        if not is_traced(value):
            return value
        return jnp.where(
            *jnp.broadcast_arrays(where[..., None] if name in SCHEDULES else where, value, lax.stop_gradient(value))
        )

    return {name: cut(name, value) for name, value in fields.items()}


def value_traced(
    family: Family, fields: Fields, settings: Settings, greeks: Collection[str] = ()
) -> tuple[Fields, Array]:
    """The outputs, and the tolerance that applies to each row. Invalid and refused rows are NaN."""
    shape, usable = shape_of(fields), np.True_
    # With one rank throughout, nothing below relies on rank promotion, which callers may have forbidden.
    fields = {
        name: value[(None,) * (len(shape) + (name in SCHEDULES) - np.ndim(value))] if shape else value
        for name, value in fields.items()
    }
    for name, passed, _ in checks(fields):
        if is_traced(passed):
            usable = usable & (passed.all(axis=-1) if name in SCHEDULES else passed)
            if name in ("spot", "strike"):
                # Rows that share a grid must not be spoilt by one of their number.
                fields = fields | {name: jnp.where(passed, fields[name], 1.0)}

    request = request_for(family, greeks)
    blank = {name: jnp.full(shape, jnp.nan) for name in ("price", "error", *request.names())}
    if 0 in shape:
        return named_greeks(family, fields, blank, greeks), jnp.zeros(shape)
    results, tolerance, pending = blank, jnp.zeros(shape), np.True_
    *special, general = routes(family, fields, settings)
    for route in (*special, general):
        if any(not is_traced(mask) and not np.any(mask) for mask in (route.where, pending)):
            continue
        chosen, pending = pending & route.where, pending & ~route.where
        if route.method is None:
            if route is general or (not is_traced(chosen) and np.any(chosen)):
                raise InputError(route.message)
            continue
        method = route.method.for_tracing()
        compute = partial(_by_legs, method, _differentiable_only(chosen, fields), request)
        if route is general or not is_traced(chosen):
            found = compute()
        else:
            # Under vmap a batched condition would run the branch whatever its value.
            found = lax.cond(eqxi.unvmap_any(chosen.any()), compute, lambda: blank)
        chosen = jnp.broadcast_to(chosen, shape)
        results = {name: jnp.where(chosen, found[name], results[name]) for name in results}
        tolerance = jnp.where(chosen, method.tolerance(settings.accuracy), tolerance)

    results = named_greeks(family, fields, results, greeks)
    limit = jnp.maximum(GROSS_ERROR, 100 * tolerance) if settings.grid is None else jnp.inf
    poison = jnp.where(jnp.broadcast_to(usable, shape) & (results["error"] <= limit), 1.0, jnp.nan)
    return {name: value if name == "error" else value * poison for name, value in results.items()}, tolerance
