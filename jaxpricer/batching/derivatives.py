"""One component's price and derivatives, by forward-mode autodiff, in a program that compiles the solver only once.

`Method.solve` is differentiated in the inputs that it depends on, and then `Method.read` is differentiated twice, along
pairs of directions. Forward mode gives each row its own derivatives while the rows share one solve.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpricer.arrays import SAME_TIME, Columns
from jaxpricer.engines import Family, Method, Solved, Value
from jaxpricer.engines.method import Component, Derivatives, Outputs, derivative_name, read_value

# A direction is a column, or this: the passage of time, which brings the maturity and every date and pillar nearer.
TIME = "the passage of time"
_MATURITY, _JUST_PASSED, _CARRY = "maturity", "observable_just_passed", ("rate", "dividend_yield")
# While `Method.read` is differentiated, `Solved.solution` is kept among the columns under this name.
_SOLUTION = "the solution"


class Request(NamedTuple):
    """The derivatives wanted. Every direction in a pair of `second` is also in `first`."""

    first: tuple[str, ...] = ()
    second: tuple[tuple[str, str], ...] = ()

    def names(self) -> list[str]:
        return [*map(derivative_name, self.first), *(derivative_name(*pair) for pair in self.second)]

    def among(self, components: Sequence[Component]) -> list[tuple[Component, "Request"]]:
        """The components of a price that are needed, each with the derivatives that it must supply."""
        return [(component, self._of(component)) for component in components if self._needs(component)]

    def _costly(self, component: Component) -> tuple[tuple[str, str], ...]:
        return tuple(pair for pair in self.second if not component.method.batching.read_only_columns & set(pair))

    def _needs(self, component: Component) -> bool:
        if component.derivatives in (Derivatives.COSTLY, Derivatives.FOR_DIFFERENCES):
            return bool(self._costly(component))
        return component.derivatives is not Derivatives.OF_CARRY or bool(self._of(component).first)

    def _of(self, component: Component) -> "Request":
        if component.derivatives is Derivatives.ALL:
            return self
        if component.derivatives is Derivatives.OF_CARRY:
            return Request(tuple(name for name in self.first if name in _CARRY))
        if component.derivatives is Derivatives.NOT_OF_CARRY:
            return Request(tuple(name for name in self.first if name not in _CARRY), self.second)
        costly = self._costly(component)
        if component.derivatives is Derivatives.CHEAP:
            return Request(self.first, tuple(pair for pair in self.second if pair not in costly))
        if component.derivatives is Derivatives.COSTLY:
            return Request(tuple(dict.fromkeys(name for pair in costly for name in pair)), costly)
        return Request()

    def within(self, family: Family) -> "Request":
        """Leave out derivatives that are zero for this family. With no dates, dV/dT is left out too: it is -theta."""
        if not self.first:
            return self
        relevant = {*jax.tree.leaves(family.names), "rate", *(() if family.is_perpetual else (TIME,))}
        if TIME in self.first and not (family.dates or family.pillars or family.terms.observable):
            relevant.discard(_MATURITY)
        return Request(tuple(name for name in self.first if name in relevant), self.second)

    def restore(self, result: Outputs) -> Outputs:
        """Put back what `within` left out."""
        if not self.first:
            return result
        zero = 0 * result.price
        from_theta = {derivative_name(_MATURITY): -result.derivatives.get(derivative_name(TIME), zero)}
        omitted = {name: from_theta.get(name, zero) for name in self.names()}
        return result._replace(derivatives=omitted | result.derivatives)


def output_count(method: Method, request: Request) -> int:
    return 2 + method.extra_prices + len(request.first) + len(request.second)


def as_outputs(method: Method, request: Request, outputs: Sequence[Any]) -> Outputs:
    """From the list that `outputs` gives."""
    price, error, *rest = outputs
    derivatives = dict(zip(request.names(), rest[method.extra_prices :], strict=True))
    return Outputs(price, error, tuple(rest[: method.extra_prices]), derivatives)


# JAX differentiates a finished trace much faster than the Python that makes it, and kernels with and without Greeks
# then share that trace.
@partial(jax.jit, static_argnums=0)
def _solve(method: Method, columns: Columns) -> Solved:
    return method.solve(method.family.case(columns))


@partial(jax.jit, static_argnums=0)
def _read(method: Method, solved: Solved, columns: Columns) -> Value:
    return read_value(method, solved, method.family.case(columns))


def _rate_of_change(family: Family, column: str, direction: str) -> float:
    if direction == TIME and column == _JUST_PASSED:
        return 1.0
    if direction == TIME:
        return -1.0 if column == _MATURITY or column in family.dates | family.pillars else 0.0
    return float(column == direction or (direction == "rate" and column in family.rates))


def _column_tangents(family: Family, columns: Columns, directions: Sequence[str]) -> Columns:
    """The tangent of each column that moves, with a first axis for the directions."""
    tangents = {}
    for name, value in columns.items():
        rates = np.array([_rate_of_change(family, name, direction) for direction in directions])
        rates = rates.reshape(-1, *[1] * value.ndim)
        if rates.any():
            # A date that is today's has happened, and stays there.
            is_future = value[None] >= SAME_TIME if name in family.dates | family.pillars else True
            tangents[name] = jnp.broadcast_to(rates * is_future, (len(directions), *value.shape))
    return tangents


def _jvp(function: Callable[[Columns], tuple[Any, Any]], point: Columns, tangents: Columns) -> tuple[Any, Any, Any]:
    """From a function that returns (value, auxiliary), get (value, directional derivative, auxiliary)."""
    start = {name: point[name] for name in tangents}
    return jax.jvp(lambda moved: function(point | moved), (start,), (tangents,), has_aux=True)


def _solve_along(method: Method, columns: Columns, directions: Sequence[str]) -> tuple[Any, Solved]:
    """The derivatives of `Solved.solution`, with a first axis for the directions, and the `Solved` itself."""

    def solve(point: Columns) -> tuple[Any, Solved]:
        solved = _solve(method, point)
        return solved.solution, solved

    along = jax.vmap(lambda tangents: _jvp(solve, columns, tangents)[1:], out_axes=(0, None))
    return along(_column_tangents(method.family, columns, directions))


def _solve_with_derivatives(method: Method, columns: Columns, request: Request) -> tuple[Solved, dict[str, Any]]:
    """The result of the solve, and the nonzero derivatives of its solution by name."""
    # On curves the pricing equation does not give all of theta, since forward rates change as pillars come nearer.
    has_time_derivative = method.gives_time_derivative and not method.family.curves
    free = method.batching.read_only_columns | ({TIME} if has_time_derivative else set())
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
            outer = list(dict.fromkeys(one for one, _ in pairs))
            along = partial(_jvp, partial(_solve_along, method, directions=directions), columns)
            outer_tangents = _column_tangents(method.family, columns, outer)
            slopes, curvatures, solved = jax.vmap(along, out_axes=(None, 0, None))(outer_tangents)
            for one, other in pairs:
                known[derivative_name(one, other)] = _select(curvatures, (outer.index(one), directions.index(other)))
        known |= {derivative_name(name): _select(slopes, index) for index, name in enumerate(directions)}
    if has_time_derivative and TIME in request.first:
        known[derivative_name(TIME)] = solved.time_derivative
    return solved, known


def _select(stack: Any, index: int | tuple[int, int]) -> Any:
    return jax.tree.map(lambda leaf: leaf[index], stack)


class _ReadDerivatives:
    """The derivatives of a method's `read`, given those of its solution."""

    def __init__(self, method: Method, columns: Columns, solved: Solved, known: dict[str, Any]) -> None:
        self._method, self._columns, self._solved, self._known = method, columns, solved, known
        self._point = columns | {_SOLUTION: solved.solution}

    def _price(self, point: Columns) -> tuple[Array, Value]:
        columns = {name: point[name] for name in self._columns}
        value = _read(self._method, Solved(point[_SOLUTION], self._solved.auxiliary), columns)
        return value.price, value

    def _solution_tangents(self, names: list[str], under: str) -> Columns:
        if not self._known.keys() & names:
            return {}
        zero = jax.tree.map(jnp.zeros_like, self._solved.solution)
        return {
            under: jax.tree.map(lambda *leaves: jnp.stack(leaves), *(self._known.get(name, zero) for name in names))
        }

    def _tangents(self, directions: Sequence[str]) -> Columns:
        of_solution = self._solution_tangents([derivative_name(name) for name in directions], _SOLUTION)
        return _column_tangents(self._method.family, self._columns, directions) | of_solution

    def value(self) -> Value:
        return self._price(self._point)[1]

    def slopes(self, directions: Sequence[str]) -> dict[str, Array]:
        derivatives = jax.vmap(lambda tangents: _jvp(self._price, self._point, tangents)[1])(self._tangents(directions))
        return dict(zip(map(derivative_name, directions), derivatives, strict=True))

    def along_pairs(self, pairs: Sequence[tuple[str, str]]) -> tuple[Value, dict[str, Array]]:
        """The value; and for each pair, its second derivative and both of its first ones."""

        def along_pair(first: Columns, second: Columns) -> tuple[Value, Array, Array, Array]:
            def slope(point: Columns) -> tuple[tuple[Array, Array], Value]:
                price, slope, value = _jvp(self._price, point, {name: point[f"d {name}"] for name in first})
                return (price, slope), value

            point = self._point | {f"d {name}": tangent for name, tangent in first.items()}
            (_, along_first), (along_second, along_both), value = _jvp(slope, point, second)
            return value, along_first, along_second, along_both

        first, second = (self._tangents(side) for side in zip(*pairs, strict=True))
        # The tangent of the solution's first derivative is its second derivative.
        second |= self._solution_tangents([derivative_name(*pair) for pair in pairs], f"d {_SOLUTION}")
        value, firsts, seconds, curvatures = jax.vmap(along_pair, out_axes=(None, 0, 0, 0))(first, second)
        derivatives = {}
        for index, (one, other) in enumerate(pairs):
            derivatives[derivative_name(one)], derivatives[derivative_name(other)] = firsts[index], seconds[index]
            derivatives[derivative_name(one, other)] = curvatures[index]
        return value, derivatives


def _differentiate(method: Method, columns: Columns, request: Request) -> tuple[Value, dict[str, Array]]:
    reader = _ReadDerivatives(method, columns, *_solve_with_derivatives(method, columns, request))
    unpaired = [name for name in request.first if not any(name in pair for pair in request.second)]
    if not request.second:
        return reader.value(), reader.slopes(unpaired)
    if len(request.second) > 1:
        # Pair up the remaining first derivatives, so that a large program contains `read` only once.
        unpaired += unpaired[-1:] * (len(unpaired) % 2)
        return reader.along_pairs([*request.second, *zip(unpaired[::2], unpaired[1::2], strict=True)])
    # Gamma on its own leaves the solution fixed, which saves most of its work.
    value, derivatives = reader.along_pairs(request.second)
    return value, derivatives | (reader.slopes(unpaired) if unpaired else {})


def outputs(method: Method, columns: Columns, request: Request) -> list[Array]:
    """One group's price, error, extra prices and derivatives, each with the shape of its rows."""
    if request.first:
        value, derivatives = _differentiate(method, columns, request)
    else:
        value, derivatives = _read(method, _solve(method, columns)._replace(time_derivative=None), columns), {}
    case = method.family.case(columns)
    rows = np.broadcast_shapes(case.market.spot.shape, case.terms.strike.shape)
    listed = [value.price, value.error, *value.extra_prices, *(derivatives[name] for name in request.names())]
    return [jnp.broadcast_to(output, rows) for output in listed]
