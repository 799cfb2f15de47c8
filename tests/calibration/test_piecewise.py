import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from jaxpricer.calibration.quotes.premiums import model_prices
from jaxpricer.calibration.quotes.selection import as_smiles
from jaxpricer.catalogue import Catalogue
from jaxpricer.portfolio.books.identify import model_for
from tests.support import DATA, EXAMPLES, HESTON, MARKET, VARIANCE, command

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.FitWarning", "ignore::jaxpricer.InputWarning")
ENDS, FIXTURE = [0.25, 0.75, 2.0], DATA / "fit_piecewise_heston.json"
STEPS = {"theta": [0.04, 0.055, 0.07], "sigma": [0.6, 0.7, 0.6], "rho": [-0.6, -0.7, -0.65]}
STEPPED = jp.PiecewiseHeston(v0=0.04, kappa=2.0, **{name: jp.Curve(ENDS, values) for name, values in STEPS.items()})


def vols_of(model, option):
    return np.asarray(jp.implied_vol(jp.price(option, model, MARKET), option, MARKET))


def table(model=STEPPED, maturities=ENDS, strikes=11):
    maturity, z = (grid.ravel() for grid in np.meshgrid(maturities, np.linspace(-2, 1.5, strikes), indexing="ij"))
    strike = np.round(100 * np.exp(0.2 * z * np.sqrt(maturity)), 1)
    vol = vols_of(model, jp.European("put", strike, maturity))
    return pl.DataFrame({"maturity": maturity, "strike": strike, "implied_vol": vol})


def fitted(quotes, model=jp.PiecewiseHeston, **options):
    return jp.calibrate(jp.read_quotes(quotes, spot=100.0, rate=0.04, dividend_yield=0.01), model, **options)


def test_known_steps_are_recovered_and_the_saved_fit_reprices_its_quotes(tmp_path):
    # One expiry cannot tell v0 from the first step of theta.
    fit = fitted(quotes := table(), fixed={"kappa": 2.0, "v0": 0.04})
    assert fit.converged and not fit.warnings and fit.rmse_vol < 2e-4 < fitted(quotes, jp.Heston).rmse_vol / 5
    for name, values in STEPS.items():
        assert fit.parameters[name].times.tolist() == ENDS and len(fit.standard_errors[name]) == 3
        assert_allclose(fit.parameters[name].values, values, rtol=0.04)
    assert "theta to 91 days" in fit.summary()

    fit.save(tmp_path / "fit.json")
    loaded = jp.load_fit(tmp_path / "fit.json")
    assert json.loads(fit.to_json())["format"] == 2 and loaded.to_json() == fit.to_json()
    prices = jp.price_book(quotes.select("maturity", "strike"), type="put", fit=loaded)["price"].to_numpy()
    options = jp.European("put", quotes["strike"].to_numpy(), quotes["maturity"].to_numpy())
    assert_allclose(jp.implied_vol(prices, options, MARKET), fit.quotes["model_vol"], atol=1e-7)


def test_fixed_values_and_bounds_hold_on_every_interval_and_a_start_may_choose_the_intervals():
    held = fitted(table(), fixed={"sigma": 0.5}, bounds={"rho": (-0.5, 0.0)})
    assert held.converged and (held.model.sigma.values == 0.5).all() and held.standard_errors["sigma"] == [None] * 3
    assert held.model.rho.values.min() >= -0.5 and any("rho to 91 days" in text for text in held.warnings)
    own = jp.PiecewiseHeston(**VARIANCE | {"theta": jp.Curve([0.5, 2.0], [0.04, 0.05])})
    coarse = fitted(table(), own)
    assert coarse.model.rho.times.tolist() == [0.5, 2.0]
    assert fitted(table(), coarse).model.rho.times.tolist() == ENDS


@pytest.mark.long
def test_degenerate_quotes_end_in_a_warning_or_a_refusal():
    single = fitted(table(HESTON, [0.5]))
    assert single.rmse_vol < 1e-4 and len(single.model.theta.times) == 1
    assert any("one expiry" in text for text in single.warnings)
    assert any("more than 3 strikes" in text for text in fitted(table(strikes=3)).warnings)
    falling = pl.when(maturity=0.75).then(pl.col("implied_vol") / 2).otherwise("implied_vol")
    crossed = fitted(table().with_columns(implied_vol=falling))
    assert any("calendar arbitrage" in text and "91 to 274 days" in text for text in crossed.warnings)
    with pytest.raises(jp.InputError, match="3 usable quotes cannot determine 5"):
        fitted(table(HESTON, [0.5], strikes=3))


def test_what_cannot_be_fitted_is_refused():
    with pytest.raises(jp.InputError, match="--engine auto"):
        fitted(table(), engine="spectral")
    with pytest.raises(jp.InputError, match="theta must be a number in a heston fit"):
        fitted(table(), jp.Heston(**VARIANCE | {"theta": STEPPED.theta}))


def test_the_fixture_loads_whole_and_serves_books():
    fit = jp.load_fit(FIXTURE)
    assert type(fit.model) is jp.PiecewiseHeston and json.loads(fit.to_json()) == json.loads(FIXTURE.read_text())
    book = pl.DataFrame({"type": ["put"], "strike": 95.0, "maturity": 1.2})
    expected = jp.price(jp.European("put", 95.0, 1.2), jp.Heston(**fit.parameters), MARKET)
    assert_allclose(jp.risk(book, fit=fit, greeks=())["value"], expected, rtol=1e-9)
    assert_allclose(jp.book_value(book, fit=fit)(fit.model), expected, rtol=1e-9)


def test_a_row_with_heston_columns_and_no_model_is_plain_heston():
    assert model_for(Catalogue.current(), None, HESTON.fields()) is jp.Heston


def test_the_command_starts_from_a_heston_fit_and_names_closer_models(tmp_path):
    chain, first = EXAMPLES / "synthetic_chain.csv", tmp_path / "heston.json"
    assert "local_vol" not in command("calibrate", chain, "-o", first).stderr
    poor = command("calibrate", chain, "--fix", "rho=-0.3")
    assert all(name in poor.stderr for name in ("--model local_vol", "heston_slv", "piecewise_heston"))
    done = command("calibrate", chain, "--start", first, "--model", "piecewise_heston", "--max-days", "200")
    assert done.returncode == 0 and json.loads(done.stdout)["model"] == "piecewise_heston"


@pytest.mark.long
def test_the_premiums_of_a_fit_are_priced_on_the_models_steps():
    market, strikes = jp.Market(spot=100.0, rate=0.04, dividends=[(0.2, 1.0)]), [90.0, 100.0, 110.0]
    prices = np.asarray(jp.price(jp.American("put", strikes, 0.75), STEPPED, market))
    quotes = pl.DataFrame({"type": "put", "strike": strikes, "maturity": 0.75, "price": prices})
    read = jp.read_quotes(quotes, spot=100.0, rate=0.04, dividend_yield=0.0, style="american", dividends=[(0.2, 1.0)])
    assert_allclose(model_prices(as_smiles(read), STEPPED, np.arange(3), 1e-5), prices, atol=2e-3)


@pytest.mark.slow
def test_american_quotes_with_cash_dividends_give_back_the_steps():
    market = jp.Market(spot=100.0, rate=0.04, dividends=[(0.2, 1.0)])
    quotes = table(maturities=ENDS[:2]).join(pl.DataFrame({"type": ["call", "put"]}), how="cross").drop("implied_vol")
    options = jp.American(quotes["type"].to_list(), quotes["strike"].to_numpy(), quotes["maturity"].to_numpy())
    quotes = quotes.with_columns(price=np.asarray(jp.price(options, STEPPED, market)))
    read = jp.read_quotes(quotes, spot=100.0, rate=0.04, style="american", dividends=[(0.2, 1.0)])
    # With v0 free, European quotes too would trade it against the first step of theta.
    fit = jp.calibrate(read, jp.PiecewiseHeston, fixed={"kappa": 2.0, "v0": 0.04})
    assert fit.converged and fit.rmse_vol < 5e-5
    for name, values in STEPS.items():
        assert_allclose(fit.parameters[name].values, values[:2], rtol=5e-3)
