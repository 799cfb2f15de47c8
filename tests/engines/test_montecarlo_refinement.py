"""What simulation adds for a row that misses its tolerance, and the bias of long steps at a barrier."""

import numpy as np
import pytest
from pytest import approx

import jaxpricer as jp
from jaxpricer.batching import concrete
from jaxpricer.engines import Settings
from jaxpricer.engines.montecarlo.engine import MonteCarlo
from jaxpricer.engines.montecarlo.refinement import LEVELS, Errors, Resolution, next_resolution
from jaxpricer.pricing.call import checked
from tests.support import HESTON, MARKET, MERTON

SKEWED = jp.Heston(v0=0.02, kappa=3.0, theta=0.04, sigma=1.2, rho=-0.75)
VOLATILE, NO_CARRY = jp.BlackScholes(0.5), jp.Market(100.0)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("last", "errors", "expected"),
    [
        (Resolution(0, (4,)), Errors(1.01, 0.0, 0.0), Resolution(0, (4, 6))),
        (Resolution(0, (4, 6)), Errors(30.0, 0.1, 0.0), Resolution(0, (4, 6, 24))),
        (Resolution(0, (4,)), Errors(3.0, 1.0, 0.2), Resolution(0, (4, 16))),
        (Resolution(0, (4, 16)), Errors(0.9, 0.5, 0.45), Resolution(1, (16,))),
        (Resolution(0, (4,)), Errors(3.0, 1.5, 1.4), Resolution(2, (4,))),
        (Resolution(0, (192,)), Errors(3.0, 0.0, 0.0), Resolution(0, (192, 256))),
        (Resolution(0, (256,)), Errors(0.9, 0.2, 0.1), Resolution(1, (256,))),
        (Resolution(0, (256,)), Errors(1.2, 0.2, 0.1), None),
        (Resolution(3, (4,)), Errors(1.2, 3.0, 2.5), None),
        (Resolution(0, (4,)), Errors(np.nan, np.nan, np.nan), None),
    ],
    ids=[
        "a near miss adds few paths",
        "a wide miss adds many",
        "a bias that may be noise adds paths",
        "a real bias starts again",
        "a large bias skips a level",
        "paths stop at the budget",
        "then only steps can help",
        "unless the noise alone is too large",
        "paths cannot mend a bias",
        "nor an overflow",
    ],
)
def test_the_next_resolution(last, errors, expected):
    assert next_resolution(last, errors, LEVELS, has_steps=True) == expected


def at_resolution(batch, resolution, greeks=()):
    method = MonteCarlo(batch.family, resolution.level, refined_batches=resolution.batches)
    earlier = concrete.Results({}, np.zeros(0), methods=[(np.arange(batch.size), method)])
    return concrete.value_at_resolutions_of([batch], [earlier], greeks)[0].outputs


def test_added_paths_carry_on_from_the_earlier_ones_and_none_is_walked_twice(monkeypatch):
    asians = jp.Asian("call", np.array([60.0, 100.0, 250.0]), 5.0, "monthly")
    batch, exact = checked(asians, VOLATILE, MARKET).flattened(), jp.price(asians, VOLATILE, MARKET)
    walked, start_job = [], concrete.start_job

    def counted(method, runs, request):
        walked.append(np.sum(runs.case.market.sampling.batches * (runs.case.terms.strike == 100.0)))
        return start_job(method, runs, request)

    monkeypatch.setattr(concrete, "start_job", counted)
    refined = concrete.value_rows(batch, Settings("montecarlo", "fast"))
    resolutions = {row: method._resolution for rows, method in refined.methods for row in rows}
    assert len(resolutions[1].batches) > 2 and len({*resolutions.values()}) > 1
    assert sum(walked) == 20 * resolutions[1].batches[-1]  # in 16 scramblings and 4 checks

    at_once = at_resolution(batch, resolutions[1]._replace(batches=resolutions[1].batches[-1:]))
    for name in ("price", "error"):
        assert refined.outputs[name][1] == approx(at_once[name][1], rel=1e-9)
    assert (abs(refined.outputs["price"] - exact) < 5e-4 * asians.strike).all()


@pytest.mark.long
def test_a_barrier_allows_for_the_variance_rising_on_the_way_to_it():
    """With the step's own variance in the bridge, 32 steps leave a bias of 0.035."""
    put = jp.Barrier("put", 100.0, 1.0, lower=80.0)
    found = at_resolution(checked(put, SKEWED, MARKET).flattened(), Resolution(-1, (32,)))
    assert found["price"][0] == approx(float(jp.price(put, SKEWED, MARKET)), abs=0.015)


@pytest.mark.long
def test_so_does_a_lookback():
    """A put on the minimum is worth the integral of the one-touches below its strike. That bias would be 0.35."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    exact = 47.5 * weights @ jp.price(jp.OneTouch(1.0, lower=47.5 * (nodes + 1)), SKEWED, NO_CARRY)
    found = at_resolution(checked(jp.Lookback("put", 95.0, 1.0), SKEWED, NO_CARRY).flattened(), Resolution(-1, (32,)))
    assert found["price"][0] == approx(float(exact), abs=0.08)


@pytest.mark.parametrize(
    "asian",
    [
        jp.Asian("call", np.array([85.0, 100.0, 110.0]), 1.0, "monthly", past_fixings=[90.0, 95.0]),
        pytest.param(jp.Asian("put", None, 1.0, strike_type="floating"), marks=pytest.mark.long),
    ],
    ids=["begun", "continuous and floating"],
)
def test_a_control_variate_cuts_an_asians_error(asian):
    batch, exact = checked(asian, HESTON, MARKET).flattened(), jp.evaluate(asian, HESTON, MARKET, accuracy="high")
    found = jp.evaluate(asian, HESTON, MARKET, engine="montecarlo", accuracy="fast")
    assert np.all(abs(found.price - exact.price) < found.error_estimate)
    assert np.all(found.error_estimate < at_resolution(batch, Resolution(-1, (1,)))["error"] * batch.case.size / 3)


@pytest.mark.long
def test_the_greeks_of_a_controlled_asian():
    asian, names = jp.Asian("put", 100.0, 1.0, "quarterly", past_fixings=[97.0]), ["delta", "gamma", "theta"]
    found = jp.greeks(asian, HESTON, MARKET, only=names, engine="montecarlo", accuracy="fast")
    exact = jp.greeks(asian, HESTON, MARKET, only=names, accuracy="high")
    for name in names:
        assert abs(getattr(found, name) - getattr(exact, name)) < found.errors[name] < 0.1 * abs(getattr(exact, name))


def test_an_asian_does_without_a_control_that_is_not_accurate(monkeypatch):
    run = concrete._Running.parts

    def with_a_poor_control(running):
        first, *others = parts = run(running)
        is_controlled = running.attempt.method.is_controlled
        return [first._replace(price=first.price + 1, error=first.error + 0.01), *others] if is_controlled else parts

    exact = jp.price(jp.European("put", 103.0, 1.0), MERTON, MARKET)
    monkeypatch.setattr(concrete._Running, "parts", with_a_poor_control)
    found = jp.evaluate(jp.Asian("put", 103.0, 1.0, [1.0]), MERTON, MARKET, accuracy="fast")
    assert found.accurate and abs(found.price - exact) <= found.error_estimate


def test_a_control_that_no_path_reaches_counts_as_error():
    """The other fixings would have to average under 10, so the put is worthless. The geometric one is not."""
    put = jp.Asian("put", 55.0, 1.0, "quarterly", past_fixings=[100.0] * 4)
    found = jp.evaluate(put, MERTON, MARKET, accuracy="fast")
    assert found.accurate and 1e-5 < found.price <= found.error_estimate
