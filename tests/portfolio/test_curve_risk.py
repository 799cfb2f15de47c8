"""Fits, marks, shocks and gradients of books on curves."""

import dataclasses
import datetime as dt
import warnings

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from jaxpricer.calibration.quotes.forward_curve import ForwardCurve
from jaxpricer.portfolio.books.opening import open_book
from tests.portfolio.test_book_curves import RATE, RATES, VOL, VOLS, book_of, put
from tests.support import BLACK_SCHOLES, VARIANCE, black_scholes, command, slope

EXPIRIES, FIT_RATES, FIT_YIELDS = np.array([0.5, 1.5]), np.array([0.01, 0.07]), np.array([0.04, 0.02])
FORWARDS = ForwardCurve(
    100.0, EXPIRIES, 100 * np.exp((FIT_RATES - FIT_YIELDS) * EXPIRIES), np.exp(-FIT_RATES * EXPIRIES)
)
FIT = jp.Fit(BLACK_SCHOLES, FORWARDS, 0.0, 10, True, date=dt.date(2027, 1, 4))
FROM_FIT = {"rate": None, "vol": None, "spot": None}


PAID = ((10 / 365, 1.0), (0.75, 2.0))
PAYING_FIT = dataclasses.replace(FIT, dividends=PAID)
RESIDUAL = PAYING_FIT.market().dividend_yield


def test_europeans_and_perpetuals_from_a_fit_have_its_flat_rates():
    maturities = np.array([0.1, 0.5, 1.0, 1.5, 4.0])
    rows = [{"maturity": str(years)} for years in maturities] + [{"style": "perpetual", "maturity": None}]
    prices = jp.price_book(book_of(*(FROM_FIT | row for row in rows)), fit=FIT)["price"]
    rates, yields = FORWARDS.rates(maturities)
    assert_allclose(prices[:-1], put(rates, 0.25, yields, maturities), rtol=1e-13)
    assert_allclose(prices[-1], jp.price(jp.Perpetual("put", 100.0), BLACK_SCHOLES, jp.Market(100.0, 0.07, 0.02)))


@pytest.mark.parametrize(
    ("engine", "cells"), [("integral", {"style": "american"}), ("analytic", {"barrier_lower": "80"})]
)
def test_an_engine_that_takes_no_curves_still_prices_from_a_fit(engine, cells):
    with pytest.warns(jp.InputWarning, match="flat to each maturity"):
        price = jp.price_book(book_of(FROM_FIT | cells), fit=FIT, engine=engine)["price"][0]
    option = jp.American("put", 100.0, 1.0) if "style" in cells else jp.Barrier("put", 100.0, 1.0, lower=80.0)
    assert_allclose(price, jp.price(option, BLACK_SCHOLES, FIT.market(1.0)), rtol=1e-12)


def test_a_book_takes_the_day_of_a_rate_file(tmp_path):
    (tmp_path / "zero.csv").write_text("date,days,rate\n2027-01-14,365,1.5\n2027-01-15,365,4.5\n2027-01-15,730,5.5\n")
    (tmp_path / "book.csv").write_text("type,strike,maturity,spot,vol,dividend_yield\nput,100,1.5,100,0.25,0.01\n")
    done = command("price", "book.csv", "--rate", "zero.csv", "--date", "2027-01-15", cwd=tmp_path)
    assert "zero rates in percent, for 2027-01-15" in done.stderr and "0 is assumed" not in done.stderr
    price = pl.read_csv(done.stdout.encode())["price"][0]
    assert_allclose(price, put((0.045 + 0.11) / 2 / 1.5, 0.25, 0.01, 1.5), rtol=1e-12)
    for arguments, message in [([], "give --date"), (["--date", "2027-01-15", "-o", "zero.csv"], "overwritten")]:
        refused = command("risk", "book.csv", "--rate", "zero.csv", *arguments, cwd=tmp_path)
        assert refused.returncode == 2 and message in refused.stderr


def test_a_barrier_from_a_fit_sees_its_whole_curve():
    price = jp.price_book(book_of(FROM_FIT | {"type": "call", "barrier_lower": "90"}), fit=FIT)["price"][0]
    barrier = jp.Barrier("call", 100.0, 1.0, lower=90.0)
    market = jp.Market(100.0, jp.Curve(EXPIRIES, FIT_RATES), jp.Curve(EXPIRIES, FIT_YIELDS))
    assert_allclose(price, jp.price(barrier, BLACK_SCHOLES, market), rtol=1e-9)
    assert abs(price - jp.price(barrier, BLACK_SCHOLES, FIT.market(1.0))) > 0.1


@pytest.mark.parametrize(
    ("cells", "dividends", "dividend_yield", "note"),
    [
        ({}, PAID, RESIDUAL, None),
        ({"dividends": "0.6:3"}, [(0.6, 3.0)], RESIDUAL, "in place of the fit's"),
        ({"dividends": "0"}, None, RESIDUAL, "in place of the fit's"),
        ({"dividend_yield": "0.03"}, None, 0.03, "none of the fit's cash dividends"),
        ({"dividend_yield": "0.03", "dividends": "0.6:3"}, [(0.6, 3.0)], 0.03, None),
    ],
    ids=lambda value: str(value) if isinstance(value, dict) else "",
)
def test_the_dividends_of_a_fit_count_once(cells, dividends, dividend_yield, note):
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        priced = jp.price_book(book_of(FROM_FIT | cells), fit=PAYING_FIT)
    market = jp.Market(100.0, jp.Curve(EXPIRIES, FIT_RATES), dividend_yield, dividends)
    assert_allclose(priced["price"], jp.price(jp.European("put", 100.0, 1.0), BLACK_SCHOLES, market), rtol=1e-9)
    assert [note in str(one.message) for one in notes] == [True] * bool(note)


def test_a_perpetual_takes_the_dividends_of_a_fit_as_a_yield():
    with pytest.warns(jp.InputWarning, match="as a yield"):
        priced = jp.price_book(book_of(FROM_FIT | {"style": "perpetual", "maturity": None}), fit=PAYING_FIT)
    assert_allclose(priced["price"], jp.price(jp.Perpetual("put", 100.0), BLACK_SCHOLES, jp.Market(100.0, 0.07, 0.02)))


def test_the_dividends_of_a_fit_keep_their_dates():
    opened = open_book(book_of(FROM_FIT), fit=PAYING_FIT, date="2027-01-14")
    row = opened.fallbacks.complete(next(opened.chunks).values).row(0, named=True)
    assert row["dividend_amounts"] == [2.0] and row["dividend_times"] == pytest.approx([0.75 - 10 / 365])


def test_a_row_s_own_dividends_keep_the_forward_of_a_fit_that_has_none():
    book = book_of(
        *(FROM_FIT | {"type": kind, "maturity": "1.5", "dividends": "0.5:1|1:2"} for kind in ("call", "put"))
    )
    call, put = jp.price_book(book, fit=FIT)["price"]
    assert_allclose(100 + (call - put) / FORWARDS.discounts[1], FORWARDS.forwards[1], atol=1e-4)


def test_marks_give_vols_on_curves():
    american = jp.price(jp.American("put", 100.0, 1.0), BLACK_SCHOLES, jp.Market(100.0, jp.Curve(EXPIRIES, FIT_RATES)))
    rows = [
        {"rate": RATES, "mark": put(RATE, 0.3)},
        {"rate": "0.5:1%|1.5:7%", "style": "american", "mark": float(american)},
    ]
    with pytest.warns(jp.InputWarning, match="implied from its mark"):
        priced = jp.price_book(book_of(*rows).drop("vol"))
    assert_allclose(priced["mark_vol"], [0.3, 0.25], atol=1e-7)


def test_a_vol_shock_moves_every_pillar():
    book = book_of({"rate": RATES, "vol": VOLS}, {})
    moved = jp.risk(book, spot_shocks=[0.1], vol_shocks=[0.1], greeks=[]).filter(spot_shock=0.1, vol_shock=0.1)
    vols = np.array([((0.5 * 0.3**2 + 1.5 * 0.4**2) / 2) ** 0.5, 0.35])
    assert_allclose(moved["value"], black_scholes(-1, 110.0, 100.0, 1.0, np.array([RATE, 0.04]), 0.0, vols).sum())


def test_a_shock_that_spoils_a_curve_makes_its_rows_invalid():
    # The pillars at fault are beyond this expiry.
    book = book_of({"vol": "1:0.25|2:0.3|3:0.25"}, {"vol": "1:0.25|2:0.3|3:0.3"})
    with pytest.warns(jp.AccuracyWarning, match="leaves out"):
        table = jp.risk(book, vol_shocks=[-0.26, -0.1], greeks=[])
    assert table["invalid"].to_list() == [0, 2, 1]
    assert (
        "not negative" in table["message"][1] and "-0.1 the curve must keep its total variance" in table["message"][2]
    )
    assert_allclose(table.row(2, named=True)["pnl"], put(vol=0.15) - put())


def test_the_gradient_of_a_book_is_in_every_pillar_of_a_vol_curve():
    value = jp.book_value(book_of({"rate": RATES, "quantity": "2"}, {"maturity": "0.25", "quantity": "-1"}))
    total, gradient = jax.value_and_grad(value)(jp.BlackScholes(jp.Curve([0.5, 1.5, 3.0], [0.2, 0.3, 0.3])))

    def exact(first=0.2, second=0.3):
        return 2 * put(RATE, ((0.5 * first**2 + 1.5 * second**2) / 2) ** 0.5) - put(vol=first, maturity=0.25)

    assert_allclose(total, 2 * put(RATE, VOL) - put(vol=0.2, maturity=0.25))
    expected = [slope(exact, 0.2, 1e-3), slope(lambda second: exact(second=second), 0.3, 1e-3), 0.0]
    assert_allclose(gradient.vol.values, expected, rtol=1e-7)


@pytest.mark.long
def test_the_gradient_of_a_book_is_in_every_pillar_of_a_heston_curve():
    book = book_of({"rate": RATES}, {"rate": RATES, "strike": "110"}, {"maturity": "0.25"}).drop("vol")
    gradient = jax.grad(jp.book_value(book))(jp.Heston(**VARIANCE | {"theta": jp.Curve([0.5, 2.0], [0.04, 0.09])}))
    others = {f"heston_{name}": value for name, value in VARIANCE.items() if name != "theta"}

    def total(bump):
        return jp.price_book(book, heston_theta=jp.Curve([0.5, 2.0], np.add([0.04, 0.09], bump)), **others)[
            "price"
        ].sum()

    expected = [slope(lambda step, pillar=pillar: total(step * pillar), 0.0, 1e-3) for pillar in np.eye(2)]
    assert_allclose(gradient.theta.values, expected, rtol=1e-6)
