"""A fit to quotes that are partly or wholly wrong, and vols that prices do not determine."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from tests.calibration.test_calibrate import chain, worst_error
from tests.support import HESTON, MARKET, black_scholes, command, quote_vols

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.FitWarning")


def vol_table():
    return quote_vols(chain()).filter(type="call").select("strike", "maturity", "implied_vol", "forward", "rate")


def one_sided(kind, spot, dividend_yield, spread=0.004):
    maturity, z = (grid.ravel() for grid in np.meshgrid([0.05, 0.25, 0.6, 1.5], np.linspace(-5, 5, 21), indexing="ij"))
    strike = np.round(100 * np.exp(0.2 * z * np.sqrt(maturity)), 1)
    price = np.asarray(jp.price(jp.European(kind, strike, maturity), HESTON, jp.Market(spot, 0.04, dividend_yield)))
    sides = {"bid": np.round(price * (1 - spread) - 0.01, 2), "ask": np.round(price * (1 + spread) + 0.01, 2)}
    return pl.DataFrame({"type": kind, "strike": strike, "maturity": maturity} | sides)


@pytest.mark.parametrize(("kind", "spot", "dividend_yield"), [("call", 97, 0), ("put", 102, 0), ("call", 100, 0.03)])
def test_deep_quotes_correct_a_wrong_spot_or_a_missing_yield(kind, spot, dividend_yield):
    fit = jp.calibrate(jp.read_quotes(one_sided(kind, spot, dividend_yield), spot=100, rate=0.04), jp.Heston)
    assert_allclose(fit.curve.forwards, spot * np.exp((0.04 - dividend_yield) * fit.curve.maturities), rtol=0.004)
    assert fit.converged and fit.rmse_vol < 0.005
    assert any("disagrees" in text for text in fit.warnings) == (spot != 100)


def test_deep_quotes_leave_a_right_spot_alone():
    fit = jp.calibrate(jp.read_quotes(one_sided("call", 100, 0), spot=100, rate=0.04), jp.Heston)
    assert_allclose(fit.curve.forwards, 100 * np.exp(0.04 * fit.curve.maturities), rtol=1e-14)


def test_a_two_sided_chain_doubts_the_spot_too():
    fit = jp.calibrate(jp.read_quotes(chain(), spot=103), jp.Heston)
    assert worst_error(fit, HESTON) < 1e-6 and "the spot, 103, disagrees" in fit.warnings[0]


@pytest.mark.parametrize(
    ("change", "arguments", "words"),
    [
        ({}, {"spot": 10}, "absurd forward"),
        ({}, {"spot": 160}, "absurd forward"),
        ({}, {"rate": 4.0}, "rate of 400% is absurd"),
        ({"price": pl.col("price") * 100}, {}, "different units"),
        ({"price": pl.col("price") / 100}, {"rate": 0.04}, "different units"),
        ({"type": pl.col("type").replace({"call": "put", "put": "call"})}, {}, "swapped"),
        ({"maturity": pl.col("maturity") / 365 * 12}, {}, "absurd rate of 122%"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_absurd_rate_or_forward_is_an_error(change, arguments, words):
    with pytest.raises(jp.InputError, match=words):
        jp.calibrate(jp.read_quotes(chain().with_columns(**change), **arguments), jp.Heston)


@pytest.mark.parametrize("wild", [{13: 0.9}, {0: 0.05, 21: 0.45, 22: 0.5, 44: 1.5}, {8: 0.24, 30: 0.12}], ids=str)
def test_wild_vols_are_set_aside_and_counted(wild):
    table = vol_table()
    for row, vol in wild.items():
        table[row, "implied_vol"] = vol
    fit = jp.calibrate(table, jp.Heston)
    assert fit.converged and fit.dropped == {"stale or wild": len(wild)} and worst_error(fit, HESTON) < 1e-5
    assert fit.quotes_used == len(fit.quotes) == len(table) - len(wild)


def test_old_trades_are_set_aside():
    old = pl.int_range(pl.len()) % 7 == 0
    quotes = chain().select(
        pl.exclude("price"),
        last_price=pl.col("price") * pl.when(old).then(1.05).otherwise(1.0),
        last_trade_date=pl.when(old).then(pl.lit("2027-01-04 10:00")).otherwise(pl.lit("2027-01-15 11:00")),
    )
    fit = jp.calibrate(quotes, jp.Heston)
    assert fit.dropped["not traded that day"] == 13 and worst_error(fit, HESTON) < 1e-5


def test_a_useless_fit_says_so_and_exits_1(tmp_path):
    table = vol_table()
    table.with_columns(implied_vol=np.random.default_rng(0).uniform(0.1, 0.5, len(table))).write_csv(
        tmp_path / "vols.csv"
    )
    done = command("calibrate", "vols.csv", "-o", "fit.json", cwd=tmp_path)
    assert done.returncode == 1 and "should not be used" in done.stderr and "Converged" not in done.stderr
    assert jp.load_fit(tmp_path / "fit.json").headline().startswith("Far from its quotes")


def test_too_many_starts_or_dates_are_refused():
    with pytest.raises(jp.InputError, match="at most 1,000"):
        jp.calibrate(chain(), jp.Heston, starts=10**9)
    dates = np.linspace(0.01, 1, 5001)
    for build in (
        lambda: jp.Bermudan("put", 100.0, 1.0, dates),
        lambda: jp.Barrier("put", 100.0, 1.0, lower=80.0, monitoring_times=dates),
        lambda: jp.Market(100.0, dividends=np.stack([dates, dates], axis=1)),
        lambda: jp.exercise_boundary(jp.American("put", 100.0, 2.0), HESTON, MARKET, times=dates),
    ):
        with pytest.raises(jp.InputError, match="5,001 dates, which is beyond the limit of 5,000"):
            build()


def test_each_row_s_own_rate_and_yield_come_before_parity_and_the_other_rows():
    rng = np.random.default_rng(0)
    sign, strike = np.tile([1.0, -1.0], 10), np.repeat(np.linspace(90, 110, 10), 2)
    rate, dividend_yield, vol = rng.uniform([0, 0, 0.15], [0.1, 0.05, 0.5], (20, 3)).T
    for spot in (100.0, rng.uniform(90, 110, 20)):
        price = black_scholes(sign, spot, strike, 0.5, rate, dividend_yield, vol)
        columns = {"strike": strike, "T": 0.5, "price": price, "spot": spot, "rate": rate, "q": dividend_yield}
        table = quote_vols(pl.DataFrame({"type": np.where(sign > 0, "c", "p")} | columns))
        assert_allclose(table["implied_vol"], vol, rtol=1e-11)


def test_parity_still_serves_expiries_that_were_quoted_at_different_spots():
    moved = pl.when(pl.col("maturity") > 0.5).then(1.02).otherwise(1.0)
    quotes = chain().with_columns(pl.col("strike", "price", "spot") * moved)
    assert_allclose(quote_vols(quotes)["implied_vol"], quote_vols(chain())["implied_vol"], atol=1e-9)
    assert worst_error(jp.calibrate(quotes, jp.Heston), HESTON) < 1e-6


@pytest.mark.parametrize(("style", "kind", "strike"), [("european", "call", 40), ("american", "put", 160)])
def test_time_value_within_the_rounding_of_the_price_gives_no_vol(style, kind, strike):
    floor = 100 - strike * np.exp(-0.01) if style == "european" else strike - 100
    prices = np.round([floor, floor + 0.25], 2)
    table = pl.DataFrame({"type": kind, "strike": strike, "T": 0.25, "price": prices})
    found = quote_vols(jp.read_quotes(table, spot=100, rate=0.04, style=style))
    assert found["status"].to_list() == ["invalid", "ok"] and "does not determine" in found["message"][0]


@pytest.mark.parametrize(
    ("option", "market", "price"),
    [
        (jp.European("call", 500.0, 0.25), jp.Market(2076.65), 1576.65),
        (jp.European("call", 200.0, 0.25), MARKET, 0.0),
        (jp.American("put", 150.0, 0.25), MARKET, 50.0 + 1e-9),
    ],
    ids=["intrinsic", "worthless", "exercised"],
)
def test_the_function_gives_no_arbitrary_vol_either(option, market, price):
    with pytest.warns(jp.FitWarning, match="does not determine a vol"):
        assert np.isnan(jp.implied_vol(price, option, market))


@pytest.mark.parametrize("given", [94, 100, 103])
@pytest.mark.parametrize("kinds", ["call", "put", "out of the money"])
def test_the_forward_is_found_whichever_way_the_spot_errs(kinds, given):
    maturity, strike = (grid.ravel() for grid in np.meshgrid([0.08, 0.25, 0.5, 1.0], np.arange(70.0, 131, 5)))
    kind = np.where(strike > 100, "call", "put") if kinds == "out of the money" else np.full(len(strike), kinds)
    price = np.asarray(jp.price(jp.European(kind, strike, maturity), HESTON, jp.Market(100.0, 0.04)))
    sides = {"bid": np.round(price - 0.02, 2), "ask": np.round(price + 0.02, 2)}
    quotes = jp.read_quotes(
        pl.DataFrame({"type": kind, "strike": strike, "years": maturity} | sides), spot=given, rate=0.04
    )
    fit = jp.calibrate(quotes, jp.Heston)
    assert_allclose(fit.curve.forwards, 100 * np.exp(0.04 * fit.curve.maturities), rtol=0.004)
    assert fit.rmse_vol < 0.005 and any("disagrees" in text for text in fit.warnings) == (given != 100)


def test_strikes_in_another_unit_than_the_spot_are_refused_before_any_fit():
    with pytest.raises(jp.InputError, match="units of the strikes"):
        jp.calibrate(jp.read_quotes(vol_table().drop("forward"), spot=4000), jp.Heston)


def test_a_stated_yield_is_not_lent_to_other_rows_nor_overruled_by_parity():
    rows = pl.DataFrame({"type": ["call", "put"], "strike": 100.0, "years": 1.0, "spot": 100.0, "rate": 0.05})
    for yields, column, flag in (([0.06, 0], [0.06, None], None), ([0.01, 0.01], [None, None], 0.01)):
        price = black_scholes(np.array([1, -1]), 100, 100, 1, 0.05, np.array(yields), np.array([0.2, 0.3]))
        table = rows.with_columns(price=price, q=pl.Series(column, dtype=pl.Float64))
        assert_allclose(quote_vols(jp.read_quotes(table, dividend_yield=flag))["implied_vol"], [0.2, 0.3])
