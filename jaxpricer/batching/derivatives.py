"""One leg's value and derivatives, by forward-mode autodiff, in a program that holds its solver once.

The solve is differentiated along the inputs that enter it. The reading is then differentiated twice, along pairs of
directions. Forward mode gives each row its own derivatives while the rows share one solve.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.arrays import SAME_TIME, Columns
from jaxpricer.engines.case import Family
from jaxpricer.engines.method import Derivatives, Found, Leg, Method, Solved, Value

# A direction is a column, or this: the passage of time, which brings the maturity and every date and pillar nearer.
TIME = "the passage of time"
_MATURITY, _CARRY = "maturity", ("rate", "dividend_yield")
# While a reading is differentiated, the moving part of the solution stands among the columns under this name.
_SOLUTION = "the solution"


def derivative_name(*directions: str) -> str:
    return "/".join(("d", *directions))


class Request(NamedTuple):
    """The derivatives wanted. The directions of the second ones are among the first."""

    first: tuple[str, ...] = ()
    second: tuple[tuple[str, str], ...] = ()

    def names(self) -> list[str]:
        return [*map(derivative_name, self.first), *(derivative_name(*pair) for pair in self.second)]

    def among(self, legs: Sequence[Leg]) -> list[tuple[Leg, "Request"]]:
        """The legs of a price that are needed, each with the part that falls to it."""
        parts = [(leg, self._of(leg)) for leg in legs]
        optional = (Derivatives.COSTLY, Derivatives.OF_CARRY)
        return [(leg, part) for leg, part in parts if part.first or leg.derivatives not in optional]

    def _of(self, leg: Leg) -> "Request":
        if leg.derivatives is Derivatives.ALL:
            return self
        if leg.derivatives is Derivatives.OF_CARRY:
            return Request(tuple(name for name in self.first if name in _CARRY))
        if leg.derivatives is Derivatives.NOT_OF_CARRY:
            return Request(tuple(name for name in self.first if name not in _CARRY), self.second)
        costly = tuple(pair for pair in self.second if not leg.method.read_only_columns & set(pair))
        if leg.derivatives is Derivatives.CHEAP:
            return Request(self.first, tuple(pair for pair in self.second if pair not in costly))
        if leg.derivatives is Derivatives.COSTLY:
            return Request(tuple(dict.fromkeys(name for pair in costly for name in pair)), costly)
        return Request()

    def within(self, family: Family) -> "Request":
        """Leave out what is zero for a leg of this family, or follows from the rest."""
        if not self.first:
            return self
        moves = {*jax.tree.leaves(family.names), *(() if family.is_perpetual else (TIME,))}
        if not family.dates and not family.pillars:
            moves.discard(_MATURITY)
        return Request(tuple(name for name in self.first if name in moves), self.second)

    def restore(self, found: Found) -> Found:
        """Put back what `within` left out."""
        if not self.first:
            return found
        zero = 0 * found.price
        without_dates = {derivative_name(_MATURITY): -found.derivatives.get(derivative_name(TIME), zero)}
        return found._replace(
            derivatives={name: without_dates.get(name, zero) for name in self.names()} | found.derivatives
        )


def output_count(method: Method, request: Request) -> int:
    return 2 + method.prices_beside + len(request.first) + len(request.second)


def as_found(method: Method, request: Request, outputs: Sequence[Any]) -> Found:
    """From the list that `outputs` gives."""
    price, error, *rest = outputs
    derivatives = dict(zip(request.names(), rest[method.prices_beside :], strict=True))
    return Found(price, error, tuple(rest[: method.prices_beside]), derivatives)


# JAX differentiates a finished trace much faster than the Python that makes it, and kernels with and without Greeks
# then share that trace.
@partial(jax.jit, static_argnums=0)
def _solve(method: Method, columns: Columns) -> Solved:
    return method.solve(method.family.case(columns))


@partial(jax.jit, static_argnums=0)
def _read(method: Method, solved: Solved, columns: Columns) -> Value:
    return method.read_in_full(solved, method.family.case(columns))


def _speed(family: Family, column: str, direction: str) -> float:
    if direction == TIME:
        return -1.0 if column == _MATURITY or column in family.dates | family.pillars else 0.0
    return float(column == direction)


def _column_tangents(family: Family, columns: Columns, directions: Sequence[str]) -> Columns:
    """How each column that moves at all does so, with a first axis for the directions."""
    tangents = {}
    for name, value in columns.items():
        speeds = np.array([_speed(family, name, direction) for direction in directions]).reshape(-1, *[1] * value.ndim)
        if speeds.any():
            # A date that is today's has happened, and stays there.
            ahead = value[None] >= SAME_TIME if name in family.dates | family.pillars else True
            tangents[name] = jnp.broadcast_to(speeds * ahead, (len(directions), *value.shape))
    return tangents


def _along(function: Callable[[Columns], tuple[Any, Any]], point: Columns, tangents: Columns) -> tuple[Any, Any, Any]:
    """The first result of a function, its derivative, and the second result. What has no tangent stays fixed."""
    start = {name: point[name] for name in tangents}
    return jax.jvp(lambda moved: function(point | moved), (start,), (tangents,), has_aux=True)


def _solve_along(method: Method, columns: Columns, directions: Sequence[str]) -> tuple[Any, Solved]:
    """The derivatives of the solution's moving part, on a first axis, and the solution."""

    def solve(point: Columns) -> tuple[Any, Solved]:
        solved = _solve(method, point)
        return solved.moving, solved

    along = jax.vmap(lambda tangents: _along(solve, columns, tangents)[1:], out_axes=(0, None))
    return along(_column_tangents(method.family, columns, directions))


def _expand(method: Method, columns: Columns, request: Request) -> tuple[Solved, dict[str, Any]]:
    """The solution, and by name each derivative of its moving part that is not zero."""
    # As pillars come nearer the forward rates change, so on curves theta is more than the equation says.
    ages = method.knows_ageing and not method.family.curves
    free = method.read_only_columns | ({TIME} if ages else set())
    directions = [name for name in request.first if name not in free]
    known = {}
    if not directions:
        solved = _solve(method, columns)
    else:
        # Volga needs the solve twice differentiated, and so does gamma where the spot enters it.
        pairs = [pair for pair in request.second if set(pair) <= set(directions)]
        if not pairs:
            slopes, solved = _solve_along(method, columns, directions)
        else:
            again = list(dict.fromkeys(one for one, _ in pairs))
            along = partial(_along, partial(_solve_along, method, directions=directions), columns)
            slopes, bends, solved = jax.vmap(along, out_axes=(None, 0, None))(
                _column_tangents(method.family, columns, again)
            )
            for one, other in pairs:
                known[derivative_name(one, other)] = _member(bends, (again.index(one), directions.index(other)))
        known |= {derivative_name(name): _member(slopes, place) for place, name in enumerate(directions)}
    if ages and TIME in request.first:
        known[derivative_name(TIME)] = solved.ageing
    return solved, known


def _member(stack: Any, place: int | tuple[int, int]) -> Any:
    return jax.tree.map(lambda leaf: leaf[place], stack)


class _Reading:
    """The derivatives of a method's `read`, given those of its solution."""

    def __init__(self, method: Method, columns: Columns, solved: Solved, known: dict[str, Any]) -> None:
        self._method, self._columns, self._solved, self._known = method, columns, solved, known
        self._point = columns | {_SOLUTION: solved.moving}

    def _price(self, point: Columns) -> tuple[Array, Value]:
        columns = {name: point[name] for name in self._columns}
        value = _read(self._method, Solved(point[_SOLUTION], self._solved.fixed), columns)
        return value.price, value

    def _solution_tangents(self, names: list[str], under: str) -> Columns:
        if not self._known.keys() & names:
            return {}
        zero = jax.tree.map(jnp.zeros_like, self._solved.moving)
        return {
            under: jax.tree.map(lambda *leaves: jnp.stack(leaves), *(self._known.get(name, zero) for name in names))
        }

    def _tangents(self, directions: Sequence[str]) -> Columns:
        of_solution = self._solution_tangents([derivative_name(name) for name in directions], _SOLUTION)
        return _column_tangents(self._method.family, self._columns, directions) | of_solution

    def value(self) -> Value:
        return self._price(self._point)[1]

    def slopes(self, directions: Sequence[str]) -> dict[str, Array]:
        found = jax.vmap(lambda tangents: _along(self._price, self._point, tangents)[1])(self._tangents(directions))
        return dict(zip(map(derivative_name, directions), found, strict=True))

    def along_pairs(self, pairs: Sequence[tuple[str, str]]) -> tuple[Value, dict[str, Array]]:
        """The value; and for each pair, its second derivative and both of its first ones."""

        def along_pair(first: Columns, second: Columns) -> tuple[Value, Array, Array, Array]:
            def slope(point: Columns) -> tuple[tuple[Array, Array], Value]:
                price, slope, value = _along(self._price, point, {name: point[f"d {name}"] for name in first})
                return (price, slope), value

            point = self._point | {f"d {name}": tangent for name, tangent in first.items()}
            (_, along_first), (along_second, along_both), value = _along(slope, point, second)
            return value, along_first, along_second, along_both

        first, second = (self._tangents(side) for side in zip(*pairs, strict=True))
        # The solution's second derivative is how its first one moves.
        second |= self._solution_tangents([derivative_name(*pair) for pair in pairs], f"d {_SOLUTION}")
        value, firsts, seconds, bends = jax.vmap(along_pair, out_axes=(None, 0, 0, 0))(first, second)
        found = {}
        for place, (one, other) in enumerate(pairs):
            found[derivative_name(one)], found[derivative_name(other)] = firsts[place], seconds[place]
            found[derivative_name(one, other)] = bends[place]
        return value, found


def _differentiate(method: Method, columns: Columns, request: Request) -> tuple[Value, dict[str, Array]]:
    reading = _Reading(method, columns, *_expand(method, columns, request))
    left = [name for name in request.first if not any(name in pair for pair in request.second)]
    if not request.second:
        return reading.value(), reading.slopes(left)
    if len(request.second) > 1:
        # These go two to a pair, so that a large program holds the reading only once.
        left += left[-1:] * (len(left) % 2)
        return reading.along_pairs([*request.second, *zip(left[::2], left[1::2], strict=True)])
    # Gamma on its own leaves the solution fixed, which saves most of its work.
    value, found = reading.along_pairs(request.second)
    return value, found | (reading.slopes(left) if left else {})


def outputs(method: Method, columns: Columns, request: Request) -> list[Array]:
    """One group's price, error, prices beside and derivatives, each with the shape of its rows."""
    if request.first:
        value, found = _differentiate(method, columns, request)
    else:
        value, found = _read(method, _solve(method, columns)._replace(ageing=None), columns), {}
    case = method.family.case(columns)
    rows = np.broadcast_shapes(case.market.spot.shape, case.terms.strike.shape)
    listed = [value.price, value.error, *value.beside, *(found[name] for name in request.names())]
    return [jnp.broadcast_to(output, rows) for output in listed]
