"""Several assets, against published values, closed forms, one-asset engines and a plain NumPy simulation."""

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import jaxpricer as jp
from tests.support import BLACK_SCHOLES, DATA, HESTON, MARKET, MERTON, black_scholes

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.AccuracyWarning")
long = pytest.mark.long

FAST = {"accuracy": "fast"}
MODELS = [jp.BlackScholes(0.2), jp.BlackScholes(0.35)]
MARKETS = [jp.Market(100.0, 0.04, 0.01), jp.Market(90.0, 0.04, 0.03)]
LOCAL = jp.LocalVol([0.3, 1.0], [60.0, 100.0, 150.0], [[0.4, 0.2, 0.15], [0.35, 0.25, 0.2]])
NOTE = jp.Autocall(1.0, 100.0, [0.1, 0.5, 0.6, 1.0], 1.02, 0.02, 0.9, 0.8, payout=100.0, memory="yes")


@pytest.mark.quick
def test_published_values_on_two_assets():
    book = pl.read_csv(DATA / "published_two_assets.csv", infer_schema_length=0)
    priced = jp.price_book(book.drop("expected_price", "tolerance"), rate_unit="decimal")
    assert ((priced["price"] - book["expected_price"].cast(float)).abs() <= book["tolerance"].cast(float)).all()


@pytest.mark.parametrize("row", [0, pytest.param(1, marks=long), pytest.param(2, marks=long)])
def test_reference_prices_and_greeks(row):
    book = pl.read_csv(DATA / "baskets.csv", infer_schema_length=0)[row]
    terms = book.select(pl.exclude("^(expected|tolerance).*$"))
    priced = jp.price_book(terms, market=DATA / "baskets.market.csv", greeks="delta,gamma,vega").row(0, named=True)
    assert priced["status"] == "ok" and priced["price"] == approx(
        float(book["expected_price"][0]), abs=float(book["tolerance"][0])
    )
    for name in ("delta", "gamma", "vega"):
        expected, allowed = (np.array(book[f"{one}_{name}"][0].split("|"), float) for one in ("expected", "tolerance"))
        assert (abs(priced[name] - expected) <= allowed).all()


@pytest.mark.parametrize(
    ("option", "basket"),
    [
        (jp.Digital("put", 85.0, 1.0), jp.Basket(MARKETS, "worst_of", 0.6)),
        pytest.param(jp.European("call", 100.0, 1.0), jp.Basket(MARKETS, "best_of", -0.9), marks=long),
        pytest.param(jp.Spread("put", -5.0, 1.0), jp.Basket(MARKETS, "sum", 0.5, weights=[-1.0, 1.0]), marks=long),
    ],
    ids=["conditioned", "smoothed", "spread"],
)
def test_simulated_greeks_agree_with_the_formulas(option, basket):
    """Gamma is mostly the curvature where two assets change places, which plain autodiff drops."""
    names = ["delta", "gamma", "vega", "theta", "rho", "d_correlation"]
    found = jp.greeks(option, MODELS, basket, only=names, engine="montecarlo")
    exact = jp.greeks(option, MODELS, basket, only=names, engine="analytic")
    for name in names:
        assert (abs(getattr(found, name) - getattr(exact, name)) <= found.errors[name] + 1e-9).all(), name
        assert (found.errors[name] < 0.1 * abs(getattr(exact, name)).max() + 1e-4).all(), name


def test_an_exchange_option_and_its_derivatives_are_margrabe_s():
    def margrabe(spot, correlation):
        vol = np.sqrt(0.2**2 + 0.35**2 - 2 * correlation * 0.2 * 0.35)
        return black_scholes(1, spot, 90.0, 2.0, 0.03, 0.01, vol)

    def price(basket):
        return jp.price(jp.Spread("call", 0.0, 2.0), MODELS, basket)

    value, slopes = jax.jit(jax.value_and_grad(price))(jp.Basket(MARKETS, "sum", 0.4, weights=[1.0, -1.0]))
    assert value == approx(margrabe(100.0, 0.4), abs=1e-8)
    assert slopes.markets[0].spot == approx((margrabe(100.01, 0.4) - margrabe(99.99, 0.4)) / 0.02, abs=1e-6)
    assert slopes.correlation[0] == approx((margrabe(100.0, 0.4001) - margrabe(100.0, 0.3999)) / 2e-4, abs=1e-5)


@pytest.mark.parametrize(
    ("option", "model", "market"),
    [
        (NOTE, jp.BlackScholes(jp.Curve([0.3, 0.55, 1.0], [0.3, 0.24, 0.22])), MARKET),
        pytest.param(NOTE, HESTON, jp.Market(100.0, 0.04, dividends=[(0.3, 3.0)]), marks=long),
        pytest.param(jp.Barrier("put", 100.0, 1.0, lower=80.0, knock="in"), LOCAL, MARKET, marks=long),
        pytest.param(jp.Asian("call", 100.0, 1.0, "quarterly", average="geometric"), MERTON, MARKET, marks=long),
    ],
    ids=["curve", "heston", "local", "jumps"],
)
def test_a_worst_of_with_a_distant_second_asset_is_the_contract_on_the_first(option, model, market):
    basket = jp.Basket([jp.Market(1e4, 0.04), market], "worst_of", 0.6)
    found = jp.evaluate(option, [BLACK_SCHOLES, model], basket, **FAST)
    assert found.accurate and abs(found.price - jp.price(option, model, market)) <= found.error_estimate


@long
def test_a_continuous_barrier_on_the_worse_of_two_independent_assets():
    option = jp.NoTouch(1.0, lower=75.0)
    found = jp.greeks(option, MODELS, jp.Basket(MARKETS, "worst_of", 0.0), only="delta", **FAST)
    first, second = (jp.greeks(option, *asset, only="delta") for asset in zip(MODELS, MARKETS, strict=True))
    growth = np.exp(0.04)
    assert found.price == approx(float(growth * first.price * second.price), abs=2e-3)
    expected = growth * np.array([first.delta * second.price, first.price * second.delta])
    assert (abs(found.delta - expected) <= found.errors["delta"]).all()


@pytest.mark.slow
def test_two_heston_assets_against_an_euler_scheme():
    rng, count, steps, correlation = np.random.default_rng(0), 200_000, 200, 0.7
    logs, variances = np.zeros((2, count)), np.full((2, count), 0.04)
    for _ in range(steps):
        first, second, *others = rng.standard_normal((4, count)) / np.sqrt(steps)
        of_spots, positive = (
            np.stack([first, correlation * first + np.sqrt(1 - correlation**2) * second]),
            variances.clip(min=0),
        )
        logs += (0.03 - positive / 2) / steps + np.sqrt(positive) * of_spots
        variances += 1.5 * (0.04 - positive) / steps + 0.5 * np.sqrt(positive) * (
            -0.7 * of_spots + np.sqrt(0.51) * np.array(others)
        )
    paid = 100 * np.exp(-0.04) * abs(np.diff(np.exp(logs), axis=0)) / 2
    found = jp.evaluate(jp.Spread("call", 0.0, 1.0), HESTON, jp.Basket([MARKET] * 2, "sum", correlation, [1, -1]))
    assert abs(found.price - paid.mean()) < found.error_estimate + 3 * paid.std() / np.sqrt(count)


@pytest.mark.parametrize("engine", ["analytic", pytest.param("montecarlo", marks=long)])
def test_an_asset_with_no_vol_has_a_vega(engine):
    call, basket = jp.European("call", 85.0, 1.0), jp.Basket(MARKETS, "worst_of", 0.5)
    found = jp.greeks(call, [jp.BlackScholes(0.0), MODELS[1]], basket, only="vega", engine=engine, **FAST)
    down, up = jp.price(call, [jp.BlackScholes([0.0, 1e-4]), MODELS[1]], basket)
    assert found.vega[0] == approx(float(up - down) / 1e-4, rel=0.01)


def test_perfectly_correlated_twins_are_one_asset():
    found = jp.evaluate(jp.European("put", 100.0, 1.0), BLACK_SCHOLES, jp.Basket([MARKET] * 2, "worst_of", 1.0))
    assert found.accurate and found.price == approx(black_scholes(-1, 100, 100, 1, 0.04, 0.01, 0.25), abs=1e-3)


def test_simulated_spots_have_their_correlations_and_forwards():
    matrix = [[1.0, 0.8, -0.3], [0.8, 1.0, 0.1], [-0.3, 0.1, 1.0]]
    spots, _ = jp.simulate([*MODELS, BLACK_SCHOLES], jp.Basket([*MARKETS, MARKET], "sum", matrix), [0.5, 1.0])
    assert_allclose(np.corrcoef(np.log(spots[:, 1] / spots[:, 0]).T), matrix, atol=0.01)
    assert_allclose(spots[:, 1].mean(axis=0), [100, 90, 100] * np.exp([0.03, 0.01, 0.03]), rtol=1e-3)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"correlation": [0.9, -0.9, 0.9]}, "positive semidefinite"),
        ({"correlation": [[1, 0.5, 0], [0.4, 1, 0], [0, 0, 1]]}, "symmetric"),
        ({"correlation": [0.1, 0.2]}, "the 3 above the diagonal"),
        ({"weights": [1.0, -1.0, 1.0]}, "must be positive for worst_of"),
        ({"initial_spots": [1.0, 1.0]}, "2 values, but there are 3"),
        ({"markets": [MARKET, MARKET, jp.Market(100.0, 0.0)]}, "quantos are not priced"),
        ({"option": jp.American("put", 100.0, 1.0)}, "early exercise on several underlyings"),
        ({"option": jp.Spread("put", -1.0, 1.0)}, "strike must be positive"),
        ({"option": NOTE, "kind": "sum", "weights": [1.0, -1.0, 1.0]}, "weights cannot be negative"),
        (
            {"option": jp.Barrier("put", 5.0, 1.0, lower=0.0), "kind": "sum", "weights": [1, -1, 1]},
            "barrier_lower must",
        ),
        ({"model": MODELS}, "2 models for the basket's 3"),
        ({"model": jp.RoughHeston(0.04, 1, 0.04, 0.3, -0.7, 0.1)}, "no simulation step"),
    ],
)
def test_what_cannot_be_priced_is_refused_by_name(changes, words):
    given = {"markets": [MARKET] * 3, "kind": "worst_of", "correlation": 0.5} | changes
    option, model = given.pop("option", jp.European("put", 100.0, 1.0)), given.pop("model", BLACK_SCHOLES)
    with pytest.raises(jp.InputError, match=words):
        jp.price(option, model, jp.Basket(**given))
