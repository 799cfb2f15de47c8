import json

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from experiments.market_fits import repriced_vols as repriced
from jaxpricer.calibration.local.trust import scatter
from tests.support import DATA, HESTON, MARKET, MARKET_FILES, VARIANCE, black_scholes, command, python

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.FitWarning", "ignore::jaxpricer.InputWarning")
EXPIRIES = [0.25, 0.5, 1.0]
BARRIER = jp.Barrier("call", 100.0, 1.0, upper=125.0)
CALL_AND_PUT = (("call", 0.004), ("put", -0.004))
PUT = pl.DataFrame({"type": ["put"], "strike": 93.0, "maturity": 0.7})


def table(model=HESTON, maturities=EXPIRIES, strikes=13, market=MARKET, vol=0.2):
    maturity, z = (grid.ravel() for grid in np.meshgrid(maturities, np.linspace(-2.5, 1.5, strikes), indexing="ij"))
    option = jp.European("put", strike := np.round(100 * np.exp(vol * z * np.sqrt(maturity)), 2), maturity)
    vols = np.asarray(jp.implied_vol(jp.price(option, model, market), option, market))
    return pl.DataFrame({"maturity": maturity, "strike": strike, "implied_vol": vols})


def chain(vols, half_spread=0.002):
    """Puts with a bid and an ask."""
    maturity, strike, vol = (vols[name].to_numpy() for name in ("maturity", "strike", "implied_vol"))
    bid, ask = (black_scholes(-1, 100, strike, maturity, 0.04, 0.01, vol + side * half_spread) for side in (-1, 1))
    return vols.drop("implied_vol").with_columns(type=pl.lit("put"), bid=bid, ask=ask)


def read(quotes, **market):
    return jp.read_quotes(quotes, **{"spot": 100.0, "rate": 0.04, "dividend_yield": 0.01, "style": "european"} | market)


def fitted(quotes, model=jp.LocalVol, **options):
    return jp.calibrate(read(quotes), model, **options)


def saved(fit, folder):
    fit.save(folder / "fit.json")
    return jp.load_fit(folder / "fit.json")


@pytest.mark.quick
def test_a_saved_local_vol_reprices_its_table(tmp_path):
    fit = saved(first := fitted(quotes := table()), tmp_path)
    assert fit.converged and not fit.warnings and fit.to_json() == first.to_json()
    assert json.loads(fit.to_json())["format"] == 2 and "3 times by 24 spots" in fit.summary()
    assert_allclose(repriced(fit), quotes["implied_vol"], atol=1e-4)
    assert_allclose(repriced(fit), fit.quotes["model_vol"], atol=5e-6)


def test_a_new_process_fits_with_stored_kernels_alone(tmp_path):
    table().write_csv(tmp_path / "vols.csv")
    script = """
import jaxpricer as jp
print(jp.calibrate(jp.read_quotes("vols.csv", spot=100.0, rate=0.04, dividend_yield=0.01), jp.LocalVol).rmse_vol)
"""
    no_tracing = "from jaxpricer.compiling.recipe import Recipe; Recipe.trace = None"
    first, later = (python("-c", start + script, cwd=tmp_path) for start in ("", no_tracing))
    assert float(later.stdout) == float(first.stdout) < 1e-4


def test_a_flat_smile_gives_the_forward_vols():
    vols = np.array([0.2, 0.25, 0.22])
    fit = fitted(table().with_columns(implied_vol=np.repeat(vols, 13)))
    forward = np.sqrt(np.diff(vols**2 * EXPIRIES, prepend=0) / np.diff(EXPIRIES, prepend=0))
    assert_allclose(fit.model.vols, np.tile(forward[:, None], 24), atol=2e-4)


def test_a_narrow_smooth_table_gives_back_a_vol_that_falls_over_a_weekend():
    spots = np.linspace(90.0, 110.0, 5)
    truth = jp.LocalVol(np.array([3, 7, 10]) / 365, spots, np.outer([0.2, 0.6, 0.15], (spots / 100) ** -4))
    maturity, strike = (grid.ravel() for grid in np.meshgrid(truth.times, np.linspace(99.4, 100.6, 18), indexing="ij"))
    option = jp.European("put", strike, maturity)
    vols = np.asarray(jp.implied_vol(jp.price(option, truth, MARKET), option, MARKET))
    fit = fitted(pl.DataFrame({"maturity": maturity, "strike": strike, "implied_vol": vols}))
    assert fit.converged and fit.rmse_vol < 5e-6
    assert_allclose(fit.model.vols[-1], 0.15, atol=0.08)


def test_expiries_that_are_not_fitted_keep_their_forwards_and_do_not_spoil_the_others():
    # As with a stale spot, the forward moves by 1% before the first expiry, which is too near to be fitted.
    quotes = table(maturities=[0.01, *EXPIRIES], market=jp.Market(spot=99.0)).with_columns(forward=99.0)
    fit = jp.calibrate(jp.read_quotes(quotes, spot=100.0, rate=0.0), jp.LocalVol, min_days=30)
    assert_allclose(fit.expiries["forward"], [99.0] * 4)
    assert_allclose(repriced(fit), quotes["implied_vol"][13:], atol=1e-4)


def test_a_forward_that_a_stale_spot_must_jump_to_is_left_out():
    minutes = pl.DataFrame({"maturity": 2e-5, "strike": [98.9, 99.0, 99.1], "implied_vol": 0.2})
    quotes = pl.concat([minutes, table(market=jp.Market(spot=99.0))]).with_columns(forward=99.0)
    fit = jp.calibrate(jp.read_quotes(quotes, spot=100.0, rate=0.0), jp.LocalVol, min_days=7)
    assert fit.converged and "were left out" in fit.notes[-1]
    assert_allclose(repriced(fit), quotes["implied_vol"][3:], atol=1e-4)


def test_noise_is_measured_and_not_followed():
    clean, noise = table(strikes=25), np.random.default_rng(0).normal(0, 0.003, 75)
    maturity, moneyness, vol = clean["maturity"].to_numpy(), np.log(clean["strike"].to_numpy()), clean["implied_vol"]
    assert scatter(maturity, moneyness, vol.to_numpy()) < 1e-5
    assert scatter(maturity, moneyness, vol.to_numpy() + noise) == pytest.approx(0.003, rel=0.4)
    fit = fitted(clean.with_columns(implied_vol=vol + noise))
    assert (fit.quotes["model_vol"] - vol).std() < 0.7 * noise.std()


def test_a_second_pass_brings_more_noisy_quotes_inside_their_spreads(monkeypatch):
    exact = table(strikes=30)
    noisy = chain(exact.with_columns(pl.col("implied_vol") + np.random.default_rng(0).normal(0, 0.0014, len(exact))))
    fit = fitted(noisy)
    monkeypatch.setattr("jaxpricer.calibration.local.trust._EDGE_WEIGHT", 1.0)
    assert fit.converged and fit.inside_spread > fitted(noisy).inside_spread + 0.02
    assert np.std((fit.quotes["model_vol"] - exact["implied_vol"]).to_numpy()) < 0.0014 / 2
    vega = jp.price_book(PUT, fit=fit, greeks="vega")["vega"][0]
    assert jp.risk_by_quote(PUT, fit=fit)["vega"].sum() == pytest.approx(vega, rel=5e-3)


def test_two_vols_for_one_strike_are_met_in_the_middle():
    clean = table()
    sides = [clean.with_columns(pl.col("implied_vol") + gap, type=pl.lit(kind)) for kind, gap in CALL_AND_PUT]
    fit = fitted(pl.concat(sides))
    assert fit.converged and fit.quotes_used == 78 and fit.rmse_vol == pytest.approx(0.004, rel=0.02)


def test_degenerate_quotes_end_in_a_warning():
    single = fitted(table(maturities=[0.5]))
    assert single.converged and single.rmse_vol < 1e-4 and "only one expiry" in single.warnings[0]
    three = fitted(table(maturities=[0.5], strikes=3))
    assert three.rmse_vol < 1e-4 and any("more than 3 strikes" in text for text in three.warnings)
    assert 0.05 < three.model.vols.min() < three.model.vols.max() < 1
    falling = pl.when(maturity=0.5).then(pl.col("implied_vol") * 0.65).otherwise("implied_vol")
    crossed = fitted(table().with_columns(implied_vol=falling))
    assert any("calendar arbitrage" in text and "91 to 182 days" in text for text in crossed.warnings)
    assert crossed.expiry_errors[0.25][1] < 1e-4 and crossed.expiry_errors[1.0][1] < 1e-3


def test_a_wild_quote_is_set_aside():
    fit = fitted(table().with_columns(pl.col("implied_vol") + 0.2 * (pl.int_range(pl.len()) == 19)))
    assert fit.dropped == {"stale or wild": 1} and fit.rmse_vol < 1e-4


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (jp.LocalVol, {"fixed": {"kappa": 1.0}}, "--fix does not apply to local_vol"),
        (jp.LocalVol, {"optimizer": "lbfgs"}, "--optimizer does not apply"),
        (jp.LocalVol, {"engine": "fourier"}, "engine must be"),
        (jp.LocalVol, {"mixing": 0.5}, "--model heston_slv"),
        (jp.HestonSLV, {"mixing": -0.1}, "mixing must be from 0 to 2"),
        (jp.HestonSLV, {"mixing": np.nan}, "mixing must be from 0 to 2"),
        (jp.HestonSLV, {}, "3 usable quotes cannot determine 5"),
    ],
)
def test_what_cannot_be_fitted_is_refused(model, options, message):
    with pytest.raises(jp.InputError, match=message):
        fitted(table(maturities=[0.5], strikes=3), model, **options)


@pytest.mark.long
def test_a_fit_that_is_cut_short_says_so_and_gives_no_vegas():
    fit = fitted(table(), max_steps=1)
    assert not fit.converged and "did not converge at" in fit.warnings[0]
    with pytest.raises(jp.InputError, match="not the best fit"):
        jp.risk_by_quote(PUT, fit=fit)


@pytest.mark.long
def test_vega_by_quote_is_that_of_bumping_and_refitting(tmp_path):
    vols = table(strikes=9).filter(pl.col("strike") > 70)
    fit = saved(fitted(chain(vols), max_sd=9.0), tmp_path)
    vegas = jp.risk_by_quote(PUT, fit=fit)["vega"].to_numpy()

    def value(quote, bump):
        moved = vols.with_columns(pl.col("implied_vol") + bump * (pl.int_range(pl.len()) == quote))
        return jp.risk(PUT, fit=fitted(chain(moved), max_sd=9.0), greeks=())["value"][0]

    largest = np.argsort(-abs(vegas))[:3]
    assert_allclose(vegas[largest], [(value(at, 2e-4) - value(at, -2e-4)) / 4e-4 for at in largest], rtol=1e-3)


@pytest.mark.slow
def test_a_gradient_passes_through_a_local_vol_fit():
    surface = jp.prepare_surface(read(chain(table())))

    def put(vol):
        model = jp.fit_surface(surface._replace(vol=vol), jp.LocalVol, market=MARKET).model
        return jp.price(jp.European("put", 93.0, 0.7), model, MARKET)

    gradient = np.asarray(jax.jit(jax.grad(put))(surface.vol))
    bump = 1e-4 * (abs(gradient) == abs(gradient).max())
    assert_allclose((gradient * bump).sum(), (put(surface.vol + bump) - put(surface.vol - bump)) / 2, rtol=1e-3)


def test_fit_surface_gives_the_local_vol_that_calibrate_does():
    quotes = read(chain(table()))
    found = jp.fit_surface(surface := jp.prepare_surface(quotes), jp.LocalVol, market=MARKET)
    assert found.converged
    assert_allclose(found.model.vols, jp.calibrate(quotes, jp.LocalVol).model.vols, rtol=1e-6)
    with pytest.raises(jp.InputError, match="needs one concrete market"):
        jp.fit_surface(surface, jp.LocalVol)


@pytest.mark.long
def test_on_a_surface_that_heston_made_the_leverage_is_one_and_mixing_scales_sigma(tmp_path):
    fit = fitted(table(), jp.HestonSLV)
    assert fit.converged and fit.mixing == 1
    assert_allclose(fit.model.sample(fit.quotes["maturity"].to_numpy(), fit.quotes["strike"].to_numpy()), 1, atol=2e-3)
    assert_allclose(fit.model.leverage, 1.0, atol=1e-2)
    table().write_csv(tmp_path / "vols.csv")
    market = ["--spot", 100, "--rate", 0.04, "--dividend-yield", 0.01]
    options = ["--model", "heston_slv", "--mixing", 0.5, "--fix", "sigma=0.5", "-o", tmp_path / "fit.json"]
    assert command("calibrate", tmp_path / "vols.csv", *market, *options).returncode == 0
    mixed = jp.load_fit(tmp_path / "fit.json")
    assert (mixed.mixing, mixed.model.sigma) == (0.5, 0.25)
    assert_allclose(repriced(mixed), table()["implied_vol"], atol=3e-4)
    assert fitted(table(), mixed).model.sigma == pytest.approx(0.25)


@pytest.mark.long
def test_a_variance_that_travels_far_with_no_noise_is_followed():
    fit = fitted(quotes := table(), jp.HestonSLV, mixing=0, fixed=VARIANCE | {"v0": 0.01, "theta": 0.09})
    assert fit.converged
    assert_allclose(repriced(fit), quotes["implied_vol"], atol=3e-4)


@pytest.mark.parametrize("name", ["local_vol", "heston_slv"])
def test_the_fixtures_load_whole_and_reprice_their_quotes(name):
    fit = jp.load_fit(path := DATA / f"fit_{name}.json")
    assert fit.model.name == name and json.loads(fit.to_json()) == json.loads(path.read_text())
    assert_allclose(repriced(fit), fit.quotes["market_vol"], atol=3e-4)


@pytest.mark.slow
def test_mixing_runs_from_local_vol_to_heston():
    quotes = table(maturities=[0.1, 0.25, 0.5, 0.75, 1.0])
    local, none, full = (
        jp.price(BARRIER, fitted(quotes, kind, **options).model, MARKET)
        for kind, options in ((jp.LocalVol, {}), (jp.HestonSLV, {"mixing": 0, "fixed": VARIANCE}), (jp.HestonSLV, {}))
    )
    assert abs(none - local) < 5e-3 and abs(full - jp.price(BARRIER, HESTON, MARKET)) < 5e-3 and full - local > 0.3


@pytest.mark.slow
def test_double_no_touches_under_a_mixture_meet_quantlib_s_table():
    rows = pl.read_csv(DATA / "heston_slv_double_no_touch.csv")
    held = {name: float(rows[column][0]) for name, column in jp.Heston.columns().items()}
    market = jp.Market(spot=100.0, rate=0.02, dividend_yield=0.01)
    quotes = table(jp.Heston(**held), [0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75, 1.0], 15, market, vol=0.3)
    fit = jp.calibrate(read(quotes, rate=0.02), jp.HestonSLV, fixed=held, mixing=0.9)
    found = jp.price_book(
        rows.select("barrier_lower", "barrier_upper"), type="no_touch", maturity=1.0, payout=1.0, fit=fit
    )
    assert (found["status"] == "ok").all()
    assert_allclose(found["price"], rows["expected_price"], atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("dividends", [None, [(0.2, 1.5)]], ids=["yield", "cash"])
def test_american_quotes_are_met_by_the_fit_s_own_prices(dividends):
    market = jp.Market(spot=100.0, rate=0.04, dividend_yield=0.01, dividends=dividends)
    quotes = table(maturities=EXPIRIES[:2], strikes=9).join(pl.DataFrame({"type": ["call", "put"]}), how="cross")
    options = jp.American(quotes["type"].to_list(), quotes["strike"].to_numpy(), quotes["maturity"].to_numpy())
    price = np.asarray(jp.price(options, HESTON, market))
    quotes = quotes.drop("implied_vol").with_columns(price=price)
    fit = jp.calibrate(read(quotes, style="american", dividends=dividends), jp.LocalVol)
    assert fit.converged and not fit.warnings
    out_of_the_money = ((quotes["type"] == "put") == (quotes["strike"] < 99)) & ((quotes["strike"] - 100).abs() > 2)
    found = jp.price_book(quotes.drop("price").filter(out_of_the_money), style="american", fit=fit)["price"]
    assert_allclose(found, quotes["price"].filter(out_of_the_money), atol=3e-3)


@pytest.mark.slow
@pytest.mark.skipif(not MARKET_FILES.exists(), reason="needs real chains")
@pytest.mark.parametrize("name", ["cboe_spx_2019-05-10_quotedata.dat", "cboe_spx_2026-03-13_quotedata.csv"])
@pytest.mark.parametrize(("model", "share"), [(jp.LocalVol, 0.97), (jp.HestonSLV, 0.9)])
def test_index_chains_are_repriced_inside_the_spread(name, model, share, tmp_path):
    fit = saved(jp.calibrate(MARKET_FILES / name, model), tmp_path)
    vols = repriced(fit)
    assert (
        fit.converged
        and (~(vols < fit.quotes["bid_vol"].to_numpy()) & (vols <= fit.quotes["ask_vol"].to_numpy())).mean() > share
    )
