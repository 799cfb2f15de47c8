"""An axis made of sinh-stretched Chebyshev elements, and how its edges are placed."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpricer.numerics import chebyshev, dense

# Break points closer than this share of the smallest cluster width share one edge. That changes a kink's price by the
# square of the gap, which is less than the rounding error that an element between them would cause.
_LEAST_GAP = 1e-5
# Enough to place an edge within a small share of the narrowest element on the longest axis.
_BISECTIONS = 36


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Mesh:
    """Element e spans edges[e] to edges[e + 1], shaped like sinh between the arguments start[e] and stop[e]."""

    edges: Array
    start: Array
    stop: Array
    degree: int = field(metadata={"static": True})

    @property
    def count(self) -> int:
        return self.start.shape[0]

    def _scale(self) -> Array:
        return jnp.diff(self.edges) / (jnp.sinh(self.stop) - jnp.sinh(self.start))

    def _argument(self, local: np.ndarray | Array) -> Array:
        by_element = local[None] if local.ndim == 1 else local
        return self.start[:, None] + (self.stop - self.start)[:, None] * ((by_element + 1) / 2)

    def place(self, local: np.ndarray | Array) -> Array:
        """Where points of [-1, 1] fall in each element: (element, point). Each element may have points of its own."""
        rise = jnp.sinh(self._argument(local)) - jnp.sinh(self.start)[:, None]
        return self.edges[:-1, None] + self._scale()[:, None] * rise

    def nodes(self) -> Array:
        return self.place(chebyshev.points(self.degree))

    def derivatives(self) -> tuple[Array, Array]:
        """First and second differentiation matrices: (element, node, node)."""
        plain = chebyshev.differentiation(self.degree)[None]
        argument = self._argument(chebyshev.points(self.degree))[..., None]
        half = (self.stop - self.start)[:, None, None] / 2
        slope = self._scale()[:, None, None] * half * jnp.cosh(argument)
        return plain / slope, (plain @ plain - half * jnp.tanh(argument) * plain) / slope**2

    def local(self, element: Array, x: Array) -> Array:
        """The inverse of `place`."""
        start, stop = self.start[element], self.stop[element]
        argument = jnp.arcsinh(jnp.sinh(start) + (x - self.edges[element]) / self._scale()[element])
        return 2 * (argument - start) / (stop - start) - 1

    def weights(self, element: Array, x: Array) -> Array:
        """Interpolation weights of an element's nodes at `x`, on a new last axis."""
        return chebyshev.cardinal(self.degree, self.local(element, x))

    def locate(self, x: Array) -> tuple[Array, Array]:
        """The element that holds each `x`, and its weights. A point off the axis moves to the nearer end."""
        x = jnp.where(x < self.edges[0], self.edges[0], jnp.where(x > self.edges[-1], self.edges[-1], x))
        element = jnp.searchsorted(self.edges[1:-1], x, method="compare_all")
        return element, self.weights(element, x)


def completion(first: Array) -> Array:
    """The matrix from the inner nodes and the two end values to all edge values, by matching slopes at each edge.

    `first` holds the first-derivative matrices of `Mesh.derivatives`.
    """
    count = len(first)
    own = jnp.eye(count)
    # Row e is the jump in slope across the edge between elements e and e + 1.
    jumps = own[:-1, :, None] * first[None, :, -1] - own[1:, :, None] * first[None, :, 0]
    on_edges = jnp.pad(jumps[..., 0], ((0, 0), (0, 1))) + jnp.pad(jumps[..., -1], ((0, 0), (1, 0)))
    known = jnp.concatenate([jumps[..., 1:-1].reshape(count - 1, -1), on_edges[:, ::count]], axis=1)
    ends = jnp.eye(known.shape[1])[-2:]
    return jnp.concatenate([ends[:1], -dense.solve(on_edges[:, 1:-1], known), ends[1:]])


def single(low: Array, high: Array, centre: Array, width: Array, degree: int) -> Mesh:
    """One element whose nodes cluster within `width` of `centre`."""
    edges = jnp.stack([low, high])
    arguments = lax.stop_gradient(jnp.arcsinh((edges - centre) / width))
    return Mesh(edges, arguments[:1], arguments[1:], degree)


def graded(low: Array, high: Array, breaks: Array, centres: Array, widths: Array, count: int, degree: int) -> Mesh:
    """`count` elements that shrink towards each centre, with an edge on every break point inside the axis.

    Edges follow the ends and the break points under differentiation; every other choice is held fixed.
    """
    centres, widths = lax.stop_gradient((centres, widths))

    def stretched(x: Array) -> Array:
        return jnp.arcsinh((x[:, None] - centres[None]) / widths[None]).sum(axis=1)

    gap = _LEAST_GAP * jnp.minimum(widths.min(), high - low)
    breaks = jnp.sort(breaks)
    apart = jnp.diff(breaks, prepend=low[None]) > gap
    anchors = jnp.concatenate(
        [low[None], jnp.sort(jnp.where(apart & (breaks > low + gap) & (breaks < high - gap), breaks, high)), high[None]]
    )
    fixed = lax.stop_gradient(anchors)
    marks = stretched(fixed)

    # Each segment between anchors gets one element. The rest are shared out in proportion to stretched length.
    used = jnp.concatenate([jnp.zeros(1), jnp.cumsum(jnp.where(jnp.diff(fixed) > 0, 1.0, 0.0))])
    first = used + jnp.round((count - used[-1]) * (marks - marks[0]) / (marks[-1] - marks[0]))
    index = jnp.arange(count, dtype=float)
    segment = jnp.searchsorted(first[1:], index, side="right", method="compare_all")
    share = (index - first[segment]) / jnp.diff(first)[segment]
    target = marks[segment] + share * jnp.diff(marks)[segment]

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        short = stretched(middle) < target
        return jnp.where(short, middle, bracket[0]), jnp.where(short, bracket[1], middle)

    bisected = lax.fori_loop(0, _BISECTIONS, halve, (fixed[segment], fixed[segment + 1]))[0]
    fraction = jnp.where(share == 0, 0.0, (bisected - fixed[segment]) / jnp.diff(fixed)[segment])
    edges = jnp.append(anchors[segment] + fraction * jnp.diff(anchors)[segment], high)

    ends = lax.stop_gradient(jnp.stack([edges[:-1], edges[1:]]))
    nearest = jnp.argmin((ends.mean(axis=0)[:, None] - centres[None]) ** 2 + widths[None] ** 2, axis=1)
    start, stop = jnp.arcsinh((ends - centres[nearest][None]) / widths[nearest][None])
    return Mesh(edges, start, stop, degree)
