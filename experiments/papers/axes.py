"""A space axis as NumPy matrices: the library's Chebyshev elements, or finite differences."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from jaxpricer.numerics.elements import Mesh, completion as edge_values


class Axis(NamedTuple):
    """Each matrix acts on the values at the `inner` nodes followed by those at the two ends."""

    inner: np.ndarray
    first: np.ndarray
    second: np.ndarray
    points: np.ndarray
    reading: np.ndarray  # to the values at `points`


def mesh_on(edges, degree, centre=0.0, width=1e9):
    """Elements whose nodes gather within `width` of `centre`. The default is the papers' linear map."""
    edges = np.asarray(edges, float)
    arguments = np.arcsinh((edges - centre) / width)
    return Mesh(edges, arguments[:-1], arguments[1:], degree)


@jax.jit
def _parts(mesh, points):
    completion = edge_values(mesh.derivatives()[0]) if mesh.count > 1 else jnp.eye(mesh.degree + 1)[-2:]
    return mesh.nodes(), mesh.derivatives(), completion, None if points is None else mesh.locate(points)


def collocation(mesh, points=None):
    """The axis of a mesh, read at `points` or else at every node of every element."""
    nodes, derivatives, completion, located = jax.tree.map(np.asarray, _parts(mesh, points))
    size = completion.shape[1]
    own = np.eye(size - 2, size).reshape(mesh.count, -1, size)
    spread = np.concatenate([completion[:-1, None], own, completion[1:, None]], axis=1)
    first, second = ((matrix[:, 1:-1] @ spread).reshape(-1, size) for matrix in derivatives)
    if points is None:
        return Axis(nodes[:, 1:-1].ravel(), first, second, nodes.ravel(), spread.reshape(-1, size))
    reading = np.einsum("pj,pjn->pn", located[1], spread[located[0]])
    return Axis(nodes[:, 1:-1].ravel(), first, second, points, reading)


def stencils(nodes):
    """Sparse three-point first and second derivatives. At each end the first is one-sided and the second is zero."""
    gaps = np.diff(nodes)
    left, right = gaps[:-1], gaps[1:]
    below, above = 1 / (left * (left + right)), 1 / (right * (left + right))

    def banded(lower, upper):
        return sparse.diags_array([lower, -np.append(0, lower) - np.append(upper, 0), upper], offsets=(-1, 0, 1))

    first = banded(np.append(-right * below, -1 / gaps[-1]), np.append(1 / gaps[0], left * above))
    return first.tocsr(), banded(np.append(2 * below, 0), np.append(0, 2 * above)).tocsr()


def differences(low, high, intervals, points=None):
    """Central differences on equal intervals, read at the nodes, or at `points` through a cubic spline."""
    nodes, order = np.linspace(low, high, intervals + 1), np.r_[1:intervals, 0, intervals]
    first, second = (matrix.toarray()[1:-1, order] for matrix in stencils(nodes))
    reading = np.eye(intervals + 1)[:, order]
    if points is None:
        return Axis(nodes[1:-1], first, second, nodes, reading)
    return Axis(nodes[1:-1], first, second, points, CubicSpline(nodes, reading)(points))
