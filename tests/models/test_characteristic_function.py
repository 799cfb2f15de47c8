"""Models that are given by a characteristic function alone. The variance gamma is the manual's own."""

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.stats import gamma

import jaxpricer as jp
from jaxpricer.models.moments import moment_exists
from tests.support import DATA, MARKET, ROOT, black_scholes, examples, slope

pytestmark = pytest.mark.quick


@pytest.fixture(scope="module")
def variance_gamma():
    names = {"__name__": __name__}
    script = examples((ROOT / "docs" / "extending.md").read_text())[0][0]
    exec(script.replace("@jp.register\n", ""), names)
    return names["VarianceGamma"]


def mixture_of_black_scholes(sign, strike, maturity, sigma, nu, theta):
    """The price under `MARKET`, by integrating over the gamma clock."""

    def given_the_clock(probability):
        clock = max(gamma.ppf(probability, maturity / nu, scale=nu), 1e-30)
        spot = 100 * np.exp((theta + sigma**2 / 2) * clock + maturity / nu * np.log(1 - nu * (theta + sigma**2 / 2)))
        return black_scholes(sign, spot, strike, maturity, 0.04, 0.01, sigma * np.sqrt(clock / maturity))

    return quad(given_the_clock, 0, 1, epsabs=1e-10, limit=200)[0]


def test_published_prices(variance_gamma):
    table = pl.read_csv(DATA / "published_variance_gamma.csv", infer_schema_length=None)
    parameters = table["parameters"].str.extract_groups(r"sigma=(.*)\|nu=(.*)\|theta=(.*)").struct.unnest()
    option = jp.European(table["type"], table["strike"], table["maturity"])
    market = jp.Market(table["spot"], table["rate"], table["dividend_yield"])
    found = jp.evaluate(option, variance_gamma(*parameters.cast(float)), market)
    allowed = table["precision"] + 1e-9 * table["strike"]
    assert found.accurate.all() and (abs(found.price - table["value"].to_numpy()) <= allowed.to_numpy()).all()


def test_short_maturities_and_greeks_against_a_mixture_of_black_scholes(variance_gamma):
    strikes, model = np.array([90.0, 100.0, 104.0]), variance_gamma(0.2, 0.3, -0.25)
    found = jp.greeks(jp.European("put", strikes, 0.05), model, MARKET, only="d_nu")

    def exact(nu):
        return np.array([mixture_of_black_scholes(-1, strike, 0.05, 0.2, nu, -0.25) for strike in strikes])

    assert_allclose(found.price, exact(0.3), atol=2e-7)
    assert_allclose(found.d_nu, slope(exact, 0.3, 0.005), atol=1e-4)


def test_the_strip_ends_at_the_branch_points(variance_gamma):
    powers = jnp.array([-9.0, -8.2, -8.0, -1.0, 20.5, 20.7, 50.0])
    exists = moment_exists(variance_gamma(0.2, 0.3, -0.25), powers, 0.05)
    assert exists.tolist() == [False, False, True, True, True, False, False]


def with_formula(formula, **methods):
    """A model with one parameter, `vol`."""
    members = {"vol": jp.parameter("The vol."), "vol_column": "vol", "__annotations__": {"vol": jp.Number}}
    return type("Formula", (jp.Model,), members | methods | {"log_characteristic_function": formula})


def brownian(model, u, maturity):
    return -(model.vol**2) * u**2 * maturity / 2


def generator_of(variance):
    return lambda model, *_: variance(model) / 2 * jnp.array([0.0, -1.0, 1.0]).reshape(3, 1, 1)


def test_mistakes_in_a_formula_are_named(variance_gamma):
    with pytest.raises(jp.InputError, match="expected spot must be finite"):
        variance_gamma(0.2, [0.3, 2.0], 0.6)
    with pytest.raises(jp.InputError, match="must be 0 at u = 0"):
        with_formula(lambda *given: jnp.exp(brownian(*given)))(0.2)
    with pytest.raises(jp.InputError, match="generator must differ"):
        with_formula(brownian, generator=generator_of(lambda model: 2 * model.vol**2))(0.2)


def test_a_model_with_a_generator_prices_a_perpetual():
    model, put = with_formula(brownian, generator=generator_of(lambda model: model.vol**2)), jp.Perpetual("put", 100.0)
    assert_allclose(jp.price(put, model([0.2, 0.3]), MARKET), jp.price(put, jp.BlackScholes([0.2, 0.3]), MARKET))


@pytest.mark.parametrize("jumps", [(1.0, -0.4, 0.05), (3.0, -0.4, 0.1), (0.5, 0.3, 0.0)], ids=str)
def test_narrow_jumps_which_explode_off_the_real_axis(jumps):
    def merton(model, u, maturity):
        intensity, mean, std = jumps
        return brownian(model, u, maturity) + intensity * maturity * (jnp.exp(1j * u * mean - (std * u) ** 2 / 2) - 1)

    calls = jp.European("call", [70.0, 100.0, 120.0], [[0.1], [1.0]])
    assert_allclose(
        jp.price(calls, with_formula(merton)(0.1), MARKET), jp.price(calls, jp.Merton(0.1, *jumps), MARKET), atol=2e-7
    )


def test_many_narrow_jumps_make_the_integrand_rise_again():
    def merton(model, u, maturity):
        return brownian(model, u, maturity) + 18.5 * maturity * (jnp.exp(-0.46j * u - (0.011 * u) ** 2 / 2) - 1)

    put, series = jp.European("put", 97.0, 1.33), jp.Merton(0.02, 18.5, -0.46, 0.011)
    expected = jp.price(put, series, MARKET, engine="analytic")
    assert_allclose(jp.price(put, with_formula(merton)(0.02), MARKET), expected, rtol=0, atol=2e-7)


def test_a_textbook_heston_formula_that_is_undefined_at_minus_i():
    kappa, theta, sigma, rho = 0.2, 0.04, 0.5, 0.5

    def heston(model, u, maturity):
        b = kappa - 1j * rho * sigma * u
        d = jnp.sqrt(b**2 + sigma**2 * (1j * u + u**2))
        g, decay = (b - d) / (b + d), jnp.exp(-d * maturity)
        of_theta = kappa * theta * ((b - d) * maturity - 2 * jnp.log((1 - g * decay) / (1 - g)))
        return (of_theta + model.vol**2 * (b - d) * (1 - decay) / (1 - g * decay)) / sigma**2

    calls = jp.European("call", [80.0, 100.0, 130.0], 1.0)
    expected = jp.price(calls, jp.Heston(0.04, kappa, theta, sigma, rho), MARKET)
    assert_allclose(jp.price(calls, with_formula(heston)(0.2), MARKET), expected, atol=2e-7)


def test_digitals_far_out_of_the_money_are_worth_nothing(variance_gamma):
    digitals = jp.Digital(["call", "call", "put"], [250.0, 300.0, 20.0], [0.1, 1 / 365, 0.25])
    assert jp.price(digitals, variance_gamma(0.12, 0.2, -0.14), MARKET).max() < 1e-8
    beyond_reach = jp.Digital("call", [110.0, 130.0, 200.0], 0.01)  # at this correlation the spot has an upper bound
    assert jp.price(beyond_reach, jp.Heston(0.005, 1.0, 0.2, 1.1, -1.0), MARKET).max() < 1e-8


def test_the_drift_is_corrected_and_jumps_can_be_added():
    class Drifting(jp.WithJumps):
        vol: jp.Number = jp.parameter("The vol.")
        vol_column = "vol"

        def log_characteristic_function(self, u, maturity):
            return (0.3j * u - self.vol**2 * u**2 / 2) * maturity

    put, parameters = jp.European("put", [80.0, 110.0], 1.0), (0.6, -0.1, 0.2)
    found = jax.jit(jp.price)(put, Drifting(*parameters, vol=0.25), MARKET)
    assert_allclose(found, jp.price(put, jp.Merton(0.25, *parameters), MARKET), atol=1e-7)


@pytest.mark.parametrize(
    "option",
    [jp.American("put", 100.0, 1.0), jp.Barrier("put", 100.0, 1.0, lower=80.0), jp.Perpetual("put", 100.0)],
    ids=lambda option: type(option).__name__,
)
def test_a_contract_that_needs_a_generator_is_refused_by_name(variance_gamma, option):
    with pytest.raises(
        jp.InputError, match=rf"variance_gamma model .*\(.*{type(option).__name__.lower()}\) needs a gen"
    ):
        jp.price(option, variance_gamma(0.2, 0.3, -0.25), MARKET)


def test_the_spectral_engine_and_a_model_with_no_dynamics_are_refused(variance_gamma):
    class Empty(jp.Model):
        vol: jp.Number = jp.parameter("The vol.")
        vol_column = "vol"

    put, model = jp.European("put", 100.0, 1.0), variance_gamma(0.2, 0.3, -0.25)
    for refused in (lambda: jp.price(put, model, MARKET, engine="spectral"), lambda: jp.solve(put, model, MARKET)):
        with pytest.raises(jp.InputError, match="needs a generator"):
            refused()
    with pytest.raises(jp.InputError, match="no characteristic function"):
        jp.price(put, Empty(0.2), MARKET)
