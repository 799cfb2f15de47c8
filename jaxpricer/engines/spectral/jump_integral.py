"""The jump integral on the log-spot axis: by quadrature over the elements, and in closed form beyond them."""

import jax.numpy as jnp
from jax import Array

from jaxpricer.models.base import Jumps
from jaxpricer.numerics import quadrature
from jaxpricer.numerics.elementary import normal_cdf, normal_pdf
from jaxpricer.numerics.elements import Mesh
from jaxpricer.numerics.guards import hold_within

# The normal jump density is cut off at this many standard deviations, and has this many Gauss points in an element.
_STD_DEVS, _POINTS = 7.0, 36


def jump_integral(mesh: Mesh, jumps: Jumps) -> tuple[Array, Array]:
    """The integral term of the PIDE at each inner node x: intensity * E[u(x + jump)].

    Returns the weights of the mesh's nodes, (element, inner node, element, node), and those of the functions 1 and
    exp(x) beyond each end, (side, function, element, inner node). Quadrature points follow the jump density and not
    the grid, so a density narrower than the node spacing loses nothing.
    """
    landing = mesh.nodes()[:, 1:-1] + jumps.mean
    std = hold_within(jumps.std, 1e-7)
    standard_edges = (mesh.edges[None, None] - landing[..., None]) / std
    limits = jnp.clip(standard_edges, -_STD_DEVS, _STD_DEVS)[..., None]
    nodes, weights = (array[None, None, None] for array in quadrature.gauss(_POINTS))
    lengths = limits[:, :, 1:] - limits[:, :, :-1]
    standard = limits[:, :, :-1] + lengths * nodes
    element = jnp.arange(mesh.count)[None, None, :, None]
    points = jnp.where(lengths > 0, landing[..., None, None] + std * standard, mesh.edges[element])
    inside = jnp.einsum("eifq,eifqj->eifj", lengths * weights * normal_pdf(standard), mesh.weights(element, points))

    side = jnp.array([1.0, -1.0])[:, None, None]
    ends = jnp.stack([standard_edges[..., 0], standard_edges[..., -1]])
    stock = jnp.exp(landing + std**2 / 2)[None] * normal_cdf(side * (ends - std))
    return jumps.intensity * inside, jumps.intensity * jnp.stack([normal_cdf(side * ends), stock], axis=1)
