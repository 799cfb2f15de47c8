"""Value rows under a JAX transformation. Rows share work along broadcast axes, and failures become NaN."""

import math
from collections.abc import Collection
from functools import partial

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.arrays import Columns, Numeric, is_traced
from jaxpricer.batching.derivatives import Request, as_outputs, outputs
from jaxpricer.batching.greeks import asset_axis, named_greeks, request_for
from jaxpricer.batching.plan import Batch, plan, shape_of
from jaxpricer.compiling.program import program
from jaxpricer.engines import Family, Method, Settings
from jaxpricer.engines.method import Derivatives
from jaxpricer.errors import InputError
from jaxpricer.numerics.platforms import map_groups

# With no way to warn, a price whose estimated error is above this many times its tolerance becomes NaN.
MOST_TOLERANCES = 10.0
# A cheap method takes this many groups at once. At its finest level they need a few gigabytes.
_MOST_SIDE_BY_SIDE = 2**15


@program(static=2, title=lambda method, _: method.title)
def _by_groups(method: Method, request: Request, columns: Columns) -> list[Array]:
    """Axes along which a shared column varies index the groups, and the other axes index the rows of a group."""
    family, by_row = method.family, method.batching.row_columns or columns.keys()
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
        values = one_group({name: value[0] for name, value in groups.items()})
    elif method.batching.layouts[0].side_by_side:
        values = lax.map(one_group, groups, batch_size=_MOST_SIDE_BY_SIDE)
    else:
        values = map_groups(lambda _, group: one_group(group), (), groups)
    return [value.reshape([shape[axis] for axis in order]).transpose(np.argsort(order).tolist()) for value in values]


def by_components(family: Family, method: Method, columns: Columns, request: Request) -> Columns:
    """The outputs of rows that are already routed to this method."""
    shape, case, parts = shape_of(family, columns), family.case(columns), []
    for (part, part_case, derivatives), asked in request.among(method.components(case)):
        part_columns, wanted = part.family.columns(part_case), asked.within(part.family)
        part_columns = lax.stop_gradient(part_columns) if derivatives is Derivatives.NONE else part_columns
        listed = _by_groups(part, wanted, part_columns)
        # A simulation's runs have an axis of their own in front.
        listed = [jnp.broadcast_to(value, np.broadcast_shapes(value.shape, shape)) for value in listed]
        parts.append(asked.restore(as_outputs(part, wanted, listed)))
    combined = method.combine(case, parts)
    named = {name: combined.derivatives[name] for name in request.names()}
    return named | {"price": combined.price, "error": lax.stop_gradient(combined.error)}


def _with_second_attempt(
    family: Family, method: Method, columns: Columns, request: Request, wanted: Numeric, limit: float
) -> Columns:
    """Wanted rows whose error is beyond the limit are priced again, if the method has a finer resolution for that."""
    first, case = by_components(family, method, columns, request), family.case(columns)
    if (finer := method.error_control.second_attempt(case)) is None:
        return first
    failed = jnp.broadcast_to(wanted, first["error"].shape) & (first["error"] > limit)
    if not is_traced(failed) and not failed.any():
        return first
    return _priced_again(family, finer, request, columns, failed, first)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _priced_again(
    family: Family, method: Method, request: Request, columns: Columns, failed: Array, first: Columns
) -> Columns:
    # Without the checkpoint, a reverse pass would allocate memory for this attempt even when it is skipped.
    again = jax.checkpoint(lambda: by_components(family, method, columns, request))
    second = lax.cond(eqxi.unvmap_any(failed.any()), again, lambda: first)
    return {name: jnp.where(failed, second[name], first[name]) for name in first}


def _stop_other_gradients(where: Numeric, family: Family, method: Method, columns: Columns) -> Columns:
    """Stop the gradients of rows that another route prices, so that a NaN from this method cannot reach them."""
    # Masking a shared column would give each row its own copy, and so its own solve. Avoid that where it is safe.
    left_whole = columns.keys() - (method.batching.row_columns or ()) if method.batching.survives_any_row else set()

    def cut(name: str, value: Numeric) -> Numeric:
        if not is_traced(value) or name in left_whole:
            return value
        rows = where[..., None] if name in family.lists else where
        return jnp.where(*jnp.broadcast_arrays(rows, value, lax.stop_gradient(value)))

    return {name: cut(name, value) for name, value in columns.items()}


def _sanitised(family: Family, columns: Columns, rank: int) -> Columns:
    """Give all columns the same rank, since callers may have forbidden rank promotion.

    Also replace any invalid spot or strike, which would spoil the other rows that share its grid.
    """
    safe = {
        name: value[(None,) * (rank + (name in family.lists) - np.ndim(value))] if rank else value
        for name, value in columns.items()
    }
    for name in jax.tree.leaves(([asset.spot for asset in family.market.assets], family.terms.strike)):
        if is_traced(value := safe[name]):
            safe[name] = jnp.where((value > 0) & (value < jnp.inf), value, 1.0)
    return safe


def value_traced(
    batch: Batch, settings: Settings, greeks: Collection[str] = (), usable: Numeric = np.True_
) -> tuple[Columns, Array]:
    """The outputs, and the tolerance that applies to each row. Rows that are refused, or not `usable`, are NaN."""
    family, shape, request = batch.family, shape_of(batch.family, batch.columns), request_for(batch.family, greeks)
    columns = _sanitised(family, batch.columns, len(shape))
    blank = {name: jnp.full(shape, jnp.nan) for name in ("price", "error", *request.names())}
    if 0 in shape:
        return named_greeks(family, columns, blank, greeks), jnp.zeros(shape)
    results, tolerance = blank, jnp.zeros(shape)
    for chosen, assigned, message, takes_the_rest in plan(Batch(family, columns, shape), settings):
        if assigned is None:
            if takes_the_rest or not is_traced(chosen):
                raise InputError(message)
            continue
        method = assigned.error_control.for_tracing()
        allowed = method.error_control.tolerance(settings.accuracy)
        masked = _stop_other_gradients(chosen, family, method, columns)
        compute = partial(_with_second_attempt, family, method, masked, request, chosen, MOST_TOLERANCES * allowed)
        if takes_the_rest or not is_traced(chosen):
            values = compute()
        else:
            # Under vmap a batched condition would run the branch whatever its value.
            values = lax.cond(eqxi.unvmap_any(chosen.any()), compute, lambda: blank)
        chosen = jnp.broadcast_to(chosen, shape)
        results = {name: jnp.where(chosen, values[name], results[name]) for name in results}
        tolerance = jnp.where(chosen, allowed, tolerance)

    results = named_greeks(family, columns, results, greeks)
    limit = MOST_TOLERANCES * tolerance if settings.grid is None else jnp.inf
    one_or_nan = jnp.where(jnp.logical_and(*jnp.broadcast_arrays(usable, results["error"] <= limit)), 1.0, jnp.nan)
    for name, value in results.items():
        factor = one_or_nan[..., None] if asset_axis(family, name) else one_or_nan
        value = jnp.broadcast_to(value, one_or_nan.shape + asset_axis(family, name))
        results[name] = value if name == "error" else value * factor
    return results, tolerance
