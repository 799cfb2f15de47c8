"""Ways to carry a linear system through time: Laplace inversion and its rivals."""

import numpy as np
from scipy import sparse

from experiments.papers.sor import ProjectedSOR
from jaxpricer.numerics.contour import hyperbolic_contour


def _invert(transform, time, steps=14):
    nodes, weights = map(np.asarray, hyperbolic_contour(np.float64(time), steps))
    return sum((weight * np.exp(z * time) * transform(z)).real for z, weight in zip(nodes, weights, strict=True))


def _resolve(system, z, right):
    return np.linalg.solve(z * np.eye(len(right)) - system.matrix, right)


def laplace(system, time):
    return _invert(lambda z: _resolve(system, z, system.start + system.sources @ (1 / (z + system.decay))), time)


def updating(system, time, steps):
    """American exercise: invert over one short step, and restart from the larger of that and the payoff.

    The last maximum is left to the caller: taken on the nodes, its kink would spoil the interpolation between them.
    """
    step, identity = time / steps, np.eye(len(system.start))
    carry = _invert(lambda z: _resolve(system, z, identity), step)
    inflow = _invert(lambda z: _resolve(system, z, system.sources / (z + system.decay)), step)
    values = system.start
    for now in step * np.arange(steps):
        values = carry @ np.maximum(values, system.start) + inflow @ np.exp(-system.decay * now)
    return values


def etdrk4(system, time, steps):
    """Cox and Matthews' scheme. The forcing does not depend on the solution, so its two middle stages are equal."""
    step, identity = time / steps, np.eye(len(system.start))
    # The k-th phi function of the matrix is the inverse transform of its resolvent over (z step)^k.
    powers = np.arange(4)[:, None, None]
    carry, one, two, three = _invert(lambda z: _resolve(system, z, identity) / (z * step) ** powers, step)
    stages = {0.0: one - 3 * two + 4 * three, 0.5: 4 * two - 8 * three, 1.0: 4 * three - two}
    values = system.start
    for done in range(steps):
        inflow = sum(weight @ system.forcing((done + part) * step) for part, weight in stages.items())
        values = carry @ values + step * inflow
    return values


def crank_nicolson(system, time, steps, american=False):
    """With no damped first steps, as in the papers. An American needs a three-point axis, for projected SOR."""
    step, identity = time / steps, np.eye(len(system.start))
    implicit, explicit = identity - step / 2 * system.matrix, identity + step / 2 * system.matrix
    if american:
        sor = ProjectedSOR(sparse.csr_array(implicit), np.arange(len(identity)) % 2, system.start, relaxation=1.4)
    else:
        inverse = np.linalg.inv(implicit)
    values = system.start
    for now in step * np.arange(steps):
        right = explicit @ values + step / 2 * (system.forcing(now) + system.forcing(now + step))
        values = sor.solve(right, values)[0] if american else inverse @ right
    return values
