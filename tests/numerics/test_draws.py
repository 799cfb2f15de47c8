import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxpricer.numerics import truncated_square
from jaxpricer.numerics.draws import Draws, as_normal

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("first_path", [0, 2**19])
def test_scrambled_sobol_points_keep_their_strata(first_path):
    points = np.asarray(Draws.of(3, first_path, 256).sobol(np.arange(40)))
    assert (np.sort(np.floor(256 * points), axis=1) == np.arange(256)).all()
    assert (np.histogram2d(*points[:2], bins=(8, 32), range=[(0, 1)] * 2)[0] == 1).all()


def test_each_point_is_uniform_over_scramblings_and_does_not_depend_on_its_batch():
    points = np.array([Draws.of(scrambling, 5, 1).sobol(np.arange(8))[:, 0] for scrambling in range(100)])
    assert stats.kstest(points.ravel(), "uniform").pvalue > 0.01
    assert (points[7] == Draws.of(7, 0, 8).sobol(np.arange(8))[:, 5]).all()


def test_normal_quantiles_out_to_the_last_cell():
    tails = np.geomspace(2.0**-33, 0.5, 2000)
    uniforms = np.append(tails, 1 - tails)
    assert_allclose(as_normal(uniforms), stats.norm.ppf(uniforms), atol=1e-9, rtol=0)


def test_streams_and_steps_are_independent():
    draws = Draws.of(0, 0, 4096)
    numbers = np.concatenate([draws.pseudo_random(stream, step, 2) for stream in (1, 2) for step in (0, 1)])
    assert stats.kstest(numbers.ravel(), "uniform").pvalue > 0.01
    assert_allclose(np.corrcoef(numbers), np.eye(8), atol=4 / 64)


@pytest.mark.parametrize("variance", [1e-10, 1e-4, 0.1, 0.5, 1.5, 10.0, 1e4, 1e12])
def test_a_truncated_square_has_the_mean_and_the_variance_asked_for(variance):
    normals = np.linspace(-10, 14, 200_001)
    weights = stats.norm.pdf(normals) / stats.norm.pdf(normals).sum()
    values = np.asarray(truncated_square.with_unit_mean(np.float64(variance), normals))
    assert values.min() >= 0 and values @ weights == pytest.approx(1, abs=1e-8)
    assert (values - 1) ** 2 @ weights == pytest.approx(variance, rel=1e-4)
