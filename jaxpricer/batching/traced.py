"""Value rows under a JAX transformation. Work is shared along broadcast axes; nothing can be raised or warned of."""

import math
from collections.abc import Collection, Iterable
from functools import partial

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import Columns, Numeric, is_traced
from jaxpricer.batching.derivatives import Request, as_found, outputs
from jaxpricer.batching.greeks import named_greeks, request_for
from jaxpricer.compiling.program import program
from jaxpricer.engines.case import Family
from jaxpricer.engines.method import Derivatives, Method
from jaxpricer.engines.routing import routes
from jaxpricer.engines.settings import Settings
from jaxpricer.errors import InputError
from jaxpricer.numerics.platforms import map_groups

# With no way to warn, a price whose estimated error is above this many times its tolerance becomes NaN.
MOST_TOLERANCES = 10.0


def shape_of(family: Family, columns: Columns, names: Iterable[str] | None = None) -> tuple[int, ...]:
    """The shape that the columns, or those named, broadcast to."""
    chosen = columns if names is None else names
    return np.broadcast_shapes(*(np.shape(columns[name])[: -1 if name in family.lists else None] for name in chosen))


@program(static=2, title=lambda method, _: method.title)
def _by_groups(method: Method, request: Request, columns: Columns) -> list[Array]:
    """The axes along which a shared column varies number the groups; the others number the rows of each."""
    family, by_row = method.family, method.row_columns or columns.keys()
    shape = shape_of(family, columns)
    shared = shape_of(family, columns, columns.keys() - by_row) or (1,) * len(shape)
    order = sorted(range(len(shape)), key=lambda axis: shared[axis] == 1)

    def arrange(name: str, value: Array) -> Array:
        tail = value.shape[-1:] if name in family.lists else ()
        full = jnp.broadcast_to(value, (shape if name in by_row else shared) + tail)
        full = full.transpose([*order, *range(len(shape), full.ndim)])
        return full.reshape(math.prod(shared), *([-1] if name in by_row else []), *tail)

    one_group = partial(outputs, method, request=request)
    groups = {name: arrange(name, value) for name, value in columns.items()}
    if math.prod(shared) == 1:
        found = one_group({name: value[0] for name, value in groups.items()})
    elif method.layouts[0].side_by_side:
        found = jax.vmap(one_group)(groups)
    else:
        found = map_groups(lambda _, group: one_group(group), (), groups)
    return [value.reshape([shape[axis] for axis in order]).transpose(np.argsort(order).tolist()) for value in found]


def by_legs(family: Family, method: Method, columns: Columns, request: Request) -> Columns:
    """The outputs of rows that are already routed to this method."""
    shape, case, legs = shape_of(family, columns), family.case(columns), []
    for (part, its_case, derivatives), asked in request.among(method.legs(case)):
        own, wanted = part.family.columns(its_case), asked.within(part.family)
        listed = _by_groups(part, wanted, lax.stop_gradient(own) if derivatives is Derivatives.NONE else own)
        legs.append(asked.restore(as_found(part, wanted, [jnp.broadcast_to(value, shape) for value in listed])))
    found = method.combine(case, legs)
    named = {name: found.derivatives[name] for name in request.names()}
    return named | {"price": found.price, "error": lax.stop_gradient(found.error)}


def _with_second_attempt(
    family: Family, method: Method, columns: Columns, request: Request, wanted: Numeric, limit: float
) -> Columns:
    """Wanted rows whose error is beyond the limit are priced again, if the method has a finer resolution for that."""
    first, case = by_legs(family, method, columns, request), family.case(columns)
    if (finer := method.second_attempt(case)) is None:
        return first
    failed = jnp.broadcast_to(wanted, first["error"].shape) & (first["error"] > limit)
    if not is_traced(failed) and not failed.any():
        return first
    return _priced_again(family, finer, request, columns, failed, first)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _priced_again(
    family: Family, method: Method, request: Request, columns: Columns, failed: Array, first: Columns
) -> Columns:
    # A reverse pass would otherwise make room for every step of this attempt, even when it is not needed.
    again = jax.checkpoint(lambda: by_legs(family, method, columns, request))
    second = lax.cond(eqxi.unvmap_any(failed.any()), again, lambda: first)
    return {name: jnp.where(failed, second[name], first[name]) for name in first}


def _differentiable_only(where: Numeric, family: Family, method: Method, columns: Columns) -> Columns:
    """Cut the derivatives of rows that another route prices, so that a NaN here cannot leak into them."""
    # Cutting what the rows share gives each its own copy, and so its own solve.
    left_whole = columns.keys() - (method.row_columns or ()) if method.survives_any_row else set()

    def cut(name: str, value: Numeric) -> Numeric:
        if not is_traced(value) or name in left_whole:
            return value
        rows = where[..., None] if name in family.lists else where
        return jnp.where(*jnp.broadcast_arrays(rows, value, lax.stop_gradient(value)))

    return {name: cut(name, value) for name, value in columns.items()}


def _made_safe(family: Family, columns: Columns, rank: int) -> Columns:
    """With one rank throughout, since callers may have forbidden rank promotion.

    And with no bad spot or strike, which would spoil the other rows that share its grid.
    """
    safe = {
        name: value[(None,) * (rank + (name in family.lists) - np.ndim(value))] if rank else value
        for name, value in columns.items()
    }
    for name in jax.tree.leaves((family.market.spot, family.terms.strike)):
        if is_traced(value := safe[name]):
            safe[name] = jnp.where((value > 0) & (value < jnp.inf), value, 1.0)
    return safe


def value_traced(
    family: Family, columns: Columns, settings: Settings, greeks: Collection[str] = (), usable: Numeric = np.True_
) -> tuple[Columns, Array]:
    """The outputs, and the tolerance that applies to each row. Rows that are refused, or not `usable`, are NaN."""
    shape, request = shape_of(family, columns), request_for(family, greeks)
    columns = _made_safe(family, columns, len(shape))
    blank = {name: jnp.full(shape, jnp.nan) for name in ("price", "error", *request.names())}
    if 0 in shape:
        return named_greeks(family, columns, blank, greeks), jnp.zeros(shape)
    results, tolerance, pending = blank, jnp.zeros(shape), np.True_
    *special, general = routes(family, family.case(columns), settings)
    for route in (*special, general):
        if any(not is_traced(mask) and not np.any(mask) for mask in (route.where, pending)):
            continue
        chosen, pending = pending & route.where, pending & ~route.where
        if route.method is None:
            if route is general or (not is_traced(chosen) and np.any(chosen)):
                raise InputError(route.message)
            continue
        method = route.method.for_tracing()
        allowed, own = method.tolerance(settings.accuracy), _differentiable_only(chosen, family, method, columns)
        compute = partial(_with_second_attempt, family, method, own, request, chosen, MOST_TOLERANCES * allowed)
        if route is general or not is_traced(chosen):
            found = compute()
        else:
            # Under vmap a batched condition would run the branch whatever its value.
            found = lax.cond(eqxi.unvmap_any(chosen.any()), compute, lambda: blank)
        chosen = jnp.broadcast_to(chosen, shape)
        results = {name: jnp.where(chosen, found[name], results[name]) for name in results}
        tolerance = jnp.where(chosen, allowed, tolerance)

    results = named_greeks(family, columns, results, greeks)
    limit = MOST_TOLERANCES * tolerance if settings.grid is None else jnp.inf
    poison = jnp.where(jnp.logical_and(*jnp.broadcast_arrays(usable, results["error"] <= limit)), 1.0, jnp.nan)
    poisoned = {name: jnp.broadcast_to(value, poison.shape) for name, value in results.items()}
    return {name: value if name == "error" else value * poison for name, value in poisoned.items()}, tolerance
