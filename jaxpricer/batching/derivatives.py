"""One leg's value and derivatives, by forward-mode autodiff, in a program that holds its solver once.

The solve is differentiated along the inputs that enter it. The reading is then differentiated twice, along pairs of
directions. Forward mode gives each row its own derivatives while the rows share one solve.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.engines.method import Method, Solved, Value
from jaxpricer.fields import SAME_TIME, SCHEDULES, Fields

# A direction is a field, or this: the passage of time, which brings the maturity and every date nearer.
TIME = "time"


def derivative_name(*directions: str) -> str:
    return "/".join(("d", *directions))


class Request(NamedTuple):
    """The derivatives wanted. The directions of the second ones are among the first."""

    first: tuple[str, ...] = ()
    second: tuple[tuple[str, str], ...] = ()

    def names(self) -> list[str]:
        return [*map(derivative_name, self.first), *(derivative_name(*pair) for pair in self.second)]

    def within(self, fields: Fields) -> "Request":
        """Leave out what is zero for a leg with these fields, or follows from the rest."""
        moves = {*fields, TIME} if "maturity" in fields else {*fields}
        if not moves.intersection(SCHEDULES):
            moves.discard("maturity")
        return Request(tuple(name for name in self.first if name in moves), self.second)

    def restore(self, found: Fields) -> Fields:
        """Put back what `within` left out."""
        zero = 0 * found["price"]
        without_dates = {derivative_name("maturity"): -found.get(derivative_name(TIME), zero)}
        return {name: without_dates.get(name, zero) for name in self.names()} | found


def output_names(method: Method, request: Request) -> list[str]:
    return ["price", "error", *(f"beside {place}" for place in range(method.prices_beside)), *request.names()]


# JAX differentiates a finished trace much faster than the Python that makes it, and kernels with and without Greeks
# then share that trace.
@partial(jax.jit, static_argnums=0)
def _solve(method: Method, fields: Fields) -> Solved:
    return method.solve(fields)


@partial(jax.jit, static_argnums=0)
def _read(method: Method, solved: Solved, fields: Fields) -> Value:
    return method.read(solved, fields)


def _speed(field: str, direction: str) -> float:
    if direction == TIME:
        return -1.0 if field == "maturity" or field.endswith("_times") else 0.0
    return float(field == direction)


def _field_tangents(fields: Fields, directions: Sequence[str]) -> Fields:
    """How each field that moves at all does so, with a first axis for the directions."""
    tangents = {}
    for name, value in fields.items():
        speeds = np.array([_speed(name, direction) for direction in directions]).reshape(-1, *[1] * value.ndim)
        if speeds.any():
            # A date that is today's has happened, and stays there.
            ahead = value[None] >= SAME_TIME if name in SCHEDULES else True
            tangents[name] = jnp.broadcast_to(speeds * ahead, (len(directions), *value.shape))
    return tangents


def _solve_along(method: Method, fields: Fields, directions: Sequence[str]) -> tuple[Any, Solved]:
    """The derivatives of the solution's moving part, on a first axis, and the solution."""

    def solve(moved: Fields) -> tuple[Any, Solved]:
        solved = _solve(method, fields | moved)
        return solved.moving, solved

    def along(tangents: Fields) -> tuple[Any, Solved]:
        return jax.jvp(solve, ({name: fields[name] for name in tangents},), (tangents,), has_aux=True)[1:]

    return jax.vmap(along, out_axes=(0, None))(_field_tangents(fields, directions))


def _expand(method: Method, fields: Fields, request: Request) -> tuple[Solved, dict[str, Any]]:
    """The solution, and by name each derivative of its moving part that is not zero."""
    free = method.read_only | ({TIME} if method.knows_ageing else set())
    directions = [name for name in request.first if name not in free]
    known = {}
    if not directions:
        solved = _solve(method, fields)
    else:
        # Only volga can need the solve twice differentiated.
        twice = next((one for one, other in request.second if one == other and one in directions), None)
        if twice is None:
            slopes, solved = _solve_along(method, fields, directions)
        else:
            slopes, bends, solved = jax.jvp(
                lambda value: _solve_along(method, fields | {twice: value}, directions),
                (fields[twice],),
                (jnp.ones_like(fields[twice]),),
                has_aux=True,
            )
            known[derivative_name(twice, twice)] = _member(bends, directions.index(twice))
        known |= {derivative_name(name): _member(slopes, place) for place, name in enumerate(directions)}
    if method.knows_ageing and TIME in request.first:
        known[derivative_name(TIME)] = solved.ageing
    return solved, known


def _member(stack: Any, place: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[place], stack)


def _pairs(request: Request) -> list[tuple[str, str]]:
    """A pair gives both first derivatives too, so the directions that are left go two to a pair."""
    left = [name for name in request.first if not any(name in pair for pair in request.second)]
    left += left[-1:] * (len(left) % 2)
    return [*request.second, *zip(left[::2], left[1::2], strict=True)]


def _differentiate(method: Method, fields: Fields, request: Request) -> tuple[Value, dict[str, Array]]:
    solved, known = _expand(method, fields, request)
    pairs, zero = _pairs(request), jax.tree.map(jnp.zeros_like, solved.moving)
    inner, outer = zip(*pairs, strict=True)

    def stacked(names: list[str]) -> Any:
        return jax.tree.map(lambda *leaves: jnp.stack(leaves), *(known.get(name, zero) for name in names))

    def along_pair(first: tuple[Any, Fields], second: tuple[Any, Fields], bend: Any) -> tuple[Any, ...]:
        def slope(moving: Any, moved: Fields, moving_tangent: Any) -> tuple[tuple[Array, Array], Value]:
            def price(moving: Any, moved_again: Fields) -> tuple[Array, Value]:
                value = _read(method, Solved(moving, solved.fixed), fields | moved | moved_again)
                return value.price, value

            start = {name: (fields | moved)[name] for name in first[1]}
            *both, value = jax.jvp(price, (moving, start), (moving_tangent, first[1]), has_aux=True)
            return (both[0], both[1]), value

        start = (solved.moving, {name: fields[name] for name in second[1]}, first[0])
        (_, along_first), (along_second, along_both), value = jax.jvp(slope, start, (*second, bend), has_aux=True)
        return value, along_first, along_second, along_both

    first, second = (
        (stacked(list(map(derivative_name, side))), _field_tangents(fields, side)) for side in (inner, outer)
    )
    bend = stacked([derivative_name(*pair) for pair in pairs])
    value, firsts, seconds, bends = jax.vmap(along_pair, out_axes=(None, 0, 0, 0))(first, second, bend)
    found = {}
    for place, (one, other) in enumerate(pairs):
        found[derivative_name(one)], found[derivative_name(other)] = firsts[place], seconds[place]
        found[derivative_name(one, other)] = bends[place]
    return value, found


def outputs(method: Method, fields: Fields, request: Request) -> dict[str, Array]:
    """One group's outputs, each with the shape of its rows."""
    if request.first:
        value, found = _differentiate(method, fields, request)
    else:
        value, found = _read(method, _solve(method, fields)._replace(ageing=None), fields), {}
    columns = [value.price, value.error, *value.beside, *(found[name] for name in request.names())]
    return {
        name: jnp.broadcast_to(column, fields["spot"].shape)
        for name, column in zip(output_names(method, request), columns, strict=True)
    }
