"""A book's profit and loss between two markets."""

import datetime as dt
from dataclasses import replace

import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from tests.support import EXAMPLES, black_scholes, command

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.InputWarning", "ignore::jaxpricer.FitWarning")
CAUSES = ["time", "spot", "vol", "rates", "dividends"]
MONDAY = {"underlying": "ACME", "date": "2027-01-04", "spot": 100.0, "rate": 0.04, "dividend_yield": 0.01, "vol": 0.25}
MOVES = {"time": {"date": "2027-01-05"}, "spot": {"spot": 101.0}, "vol": {"vol": 0.256}, "rates": {"rate": 0.0405}}
MOVES |= {"dividends": {"dividend_yield": 0.011}}
BOOK = pl.DataFrame(
    {
        "underlying": "ACME",
        "type": ["stock", "call", "put", "call"],
        "style": [None, None, "american", None],
        "quantity": [50, -100, 200, 300],
        "strike": [None, 105.0, 95.0, 100.0],
        "expiry": [None, "2027-04-16", "2028-01-21", "2028-01-21"],
        "barrier_upper": [None, None, None, 130.0],
    }
)
NOTE = {"underlying": "ACME", "type": "autocall", "strike": 100.0, "expiry": "2027-07-06", "payout": 100.0}
NOTE |= {"autocall_level": 1.05, "coupon": 0.02, "coupon_level": 0.9, "protection_level": 0.6}


def market(**changes):
    return pl.DataFrame([MONDAY | changes])


def explained(book, first=None, **changes):
    start, end = (jp.MarketData(market=market(**(first or {}) | one)) for one in ({}, changes))
    return jp.explain(book, start, end)


def value(book, **arguments):
    return jp.risk(book, greeks=[], **arguments)["value"].sum()


@pytest.fixture(scope="module", params=["heston", "local_vol"])
def fits(request):
    return [jp.calibrate(EXAMPLES / f"synthetic_chain{day}.csv", request.param) for day in ("", "_next_day")]


@pytest.mark.quick
def test_each_cause_is_black_scholes_with_one_more_input_moved():
    book = pl.DataFrame({"underlying": ["ACME"], "type": "call", "strike": 105.0, "maturity": 0.5, "quantity": 10})
    row = explained(book, **{name: one for move in MOVES.values() for name, one in move.items()}).totals.row(
        0, named=True
    )
    inputs = {"maturity": 0.5, "spot": 100.0, "vol": 0.25, "rate": 0.04, "dividend_yield": 0.01}
    for cause, move in (MOVES | {"time": {"maturity": 0.5 - 1 / 365}}).items():
        before, inputs = inputs, inputs | move
        assert row[cause] == pytest.approx(
            10 * (black_scholes(1, strike=105, **inputs) - black_scholes(1, strike=105, **before))
        )
    assert (
        row["unexplained"] == pytest.approx(row["pnl"] - row["predicted"])
        and abs(row["unexplained"]) < 0.01 * row["gross"]
    )


@pytest.mark.parametrize("cause", CAUSES)
@pytest.mark.parametrize(
    "curves", [{}, {"rate": "3M:3%|2Y:5%", "dividends": "2027-03-19:0.5|2027-09-17:0.5"}], ids=["flat", "curves"]
)
def test_when_one_thing_moves_it_is_given_the_whole_change(cause, curves):
    move = MOVES[cause]
    if curves:
        move = {"rates": {"rate": "3M:3.1%|2Y:5.1%"}, "dividends": {"dividends": "2027-03-19:0.6|2027-09-17:0.5"}}.get(
            cause, move
        )
    result = explained(BOOK, curves, **move)
    change = value(BOOK, market=market(**curves | move)) - value(BOOK, market=market(**curves))
    assert_allclose(result.totals.select(CAUSES).row(0), [change * (one == cause) for one in CAUSES], atol=1e-6)
    assert result.positions["pnl"].sum() == pytest.approx(change) and abs(change) > 0.1
    assert result.positions["unexplained"].abs().sum() < 0.15 * result.totals["gross"][0]


@pytest.mark.parametrize("sticky", ["model", "strike", "moneyness"])
def test_two_days_fits_add_up_and_the_greeks_leave_little(fits, sticky):
    result = jp.explain(EXAMPLES / "desk.csv", *fits, sticky=sticky)
    row, (start, end) = result.totals.row(0, named=True), (value(EXAMPLES / "desk.csv", fit=one) for one in fits)
    assert_allclose(
        [row["value_from"], row["value_to"], sum(row[one] for one in CAUSES)], [start, end, end - start], atol=1e-6
    )
    assert result.positions["unexplained"].abs().sum() < 0.05 * row["gross"]
    shock = jp.risk(EXAMPLES / "desk.csv", fit=fits[0], sticky=sticky, spot_shocks=[-0.011], day_shocks=[1], greeks=[])
    assert row["time"] + row["spot"] == pytest.approx(shock.filter(spot_shock=-0.011, day_shock=1)["pnl"][0], abs=0.02)


def test_one_thing_in_a_fit(fits):
    fit, curve = fits[0], fits[0].curve
    moved = {
        "time": replace(fit, date=fit.date + dt.timedelta(days=3)),
        "spot": replace(fit, curve=curve._replace(spot=1.02 * curve.spot, forwards=1.02 * curve.forwards)),
        "vol": replace(fit, model=fits[1].model),
        "dividends": replace(fit, curve=curve._replace(forwards=curve.forwards * (1 - 0.002 * curve.maturities))),
    }
    for cause, other in moved.items():
        change = value(EXAMPLES / "desk.csv", fit=other) - value(EXAMPLES / "desk.csv", fit=fit)
        found = jp.explain(EXAMPLES / "desk.csv", fit, other).totals.select(CAUSES).row(0)
        assert_allclose(found, [change * (one == cause) for one in CAUSES], atol=1e-5)


def test_an_option_that_expires_in_between_is_settled_at_the_new_spot():
    book = pl.DataFrame({"underlying": "ACME", "type": "call", "strike": 99.0, "expiry": ["2027-01-06", "2027-01-04"]})
    rows = explained(book, date="2027-01-08", spot=103.0).positions
    assert_allclose(rows["value_to"], [4.0, 1.0])
    assert "expired" in rows["message"][0] and rows["pnl"][1] == 0 and set(rows["status"]) == {"ok"}


def test_barriers_that_either_spot_has_crossed():
    terms = {"underlying": "ACME", "type": "put", "strike": 100.0, "maturity": 1.0, "rebate": [2.0, 0.0] * 2}
    book = pl.DataFrame(terms | {"knock": ["out", "in"] * 2, "barrier_lower": [97.0, 97.0, None, None]})
    rows = explained(book.with_columns(barrier_upper=pl.Series([None, None, 99.0, 99.0])), spot=96.0).positions
    assert_allclose(rows["value_to"], [2.0, black_scholes(-1, 96, 100, 1, 0.04, 0.01, 0.25)] * 2)
    assert "beyond its barrier" in rows["message"][0]


def test_a_note_s_observations_on_each_day_use_that_day_s_spot():
    schedules = ["2027-01-04|2027-07-06", "2027-01-05|2027-07-06", "2027-01-04"]
    book = pl.DataFrame([NOTE | {"observation_times": one} for one in schedules])
    rows = explained(book, date="2027-01-06", spot=106.0).positions
    left = pl.DataFrame(
        [
            NOTE | {"observation_times": "2027-07-06", "coupon": one, "autocall_level": level}
            for one, level in ((0.02, 1.05), (0.0, 9.0))
        ]
    )
    rest = jp.price_book(left, market=market(date="2027-01-06", spot=106.0))["price"]
    assert_allclose(rows["value_to"], [2 + rest[0], 102.0, 2 + rest[1]], atol=3e-4)


def test_marks_give_the_first_day_s_vols_and_the_book_s_own_spot_serves_neither_day():
    mark = black_scholes(1, 100, 105, 0.5, 0.04, 0.01, 0.31)
    book = pl.DataFrame(
        {"underlying": ["ACME"], "type": "call", "strike": 105.0, "maturity": 0.5, "mark": mark, "spot": 100.0}
    )
    start, end = (jp.MarketData(market=market(spot=spot).drop("vol")) for spot in (100.0, 102.0))
    row = jp.explain(book, start, end).totals.row(0, named=True)
    assert row["spot"] == row["pnl"] == pytest.approx(black_scholes(1, 102, 105, 0.5, 0.04, 0.01, 0.31) - mark)


def test_a_book_s_own_dividends_and_curves_age_from_the_first_date():
    rows = {"underlying": "ACME", "type": "call", "strike": 100.0, "maturity": 0.5}
    book = pl.DataFrame(rows | {"dividends": ["0.01:2", None], "vol": ["0.25", "1W:60%|1Y:25%"]})
    found = explained(book, date="2027-01-11", spot=98.0).totals
    shocked = jp.risk(book, market=market(), day_shocks=[7], spot_shocks=[-0.02], greeks=[])
    assert found["pnl"][0] == pytest.approx(shocked.filter(day_shock=7, spot_shock=-0.02)["pnl"][0])
    assert found.select("vol", "rates", "dividends").row(0) == (0, 0, 0)


def test_days_to_expiry_find_the_same_future_in_both_markets():
    book = pl.DataFrame({"underlying": ["CL"], "underlying_type": "future", "type": "call", "strike": 70.0, "dte": 32})
    futures = pl.DataFrame(
        {"underlying": "CL", "expiry": ["2027-02-20", "2027-02-27"], "forward": [70.0, 75.0], "rate": 0.04, "vol": 0.3}
    )
    row = jp.explain(book, *(jp.MarketData(market=futures, date=day) for day in ("2027-01-19", "2027-01-26"))).totals
    assert row["spot"][0] == 0 and row["value_to"][0] == pytest.approx(
        black_scholes(1, 70, 70, 25 / 365, 0.04, 0.04, 0.3)
    )


@pytest.mark.parametrize(
    ("date", "spot", "worth"), [("2027-01-11", 70.0, 0.0), ("2027-01-11", 110.0, 30.0), ("2027-01-05", 70.0, 0.0)]
)
def test_a_stale_mark_s_gap_ends_at_expiry_and_never_makes_a_value_negative(date, spot, worth):
    book = pl.DataFrame({"underlying": ["ACME"], "type": "call", "strike": 80.0, "expiry": "2027-01-08", "mark": 19.5})
    start, end = (jp.MarketData(market=one.drop("vol")) for one in (market(), market(date=date, spot=spot)))
    assert jp.explain(book, start, end).totals.select("value_from", "value_to").row(0) == pytest.approx((19.5, worth))
    shocks = {"spot_shocks": [spot / 100 - 1], "day_shocks": [int(date[-2:]) - 4]}
    table = jp.risk(book, market=start.market, greeks=[], **shocks).filter(
        pl.col("spot_shock") != 0, pl.col("day_shock") > 0
    )
    assert table.select("value", "pnl").row(0) == pytest.approx((worth, worth - 19.5))


def test_the_greeks_explain_a_hedged_call_over_an_ex_date():
    book = pl.DataFrame(
        {
            "underlying": "ACME",
            "type": ["call", "stock"],
            "strike": [60.0, None],
            "maturity": [0.1, None],
            "quantity": [-1, 1],
        }
    )
    totals = explained(book, {"dividends": "2027-01-05:2"}, date="2027-01-05", spot=98.0).totals
    assert abs(totals["pnl"][0]) < 0.02 and abs(totals["unexplained"][0]) < 0.01


def test_a_spot_that_drops_by_its_dividend_earns_no_gamma():
    book = BOOK[1:2]
    row = explained(book, {"dividends": "2027-01-05:2"}, date="2027-01-05", spot=98.0).totals.row(0, named=True)
    assert row["by_gamma"] == pytest.approx(0, abs=1e-9) and abs(row["unexplained"]) < 0.02 * row["gross"]


def test_theta_stops_at_expiry():
    book = pl.DataFrame({"underlying": ["ACME"], "type": "call", "strike": 100.0, "expiry": "2027-01-05"})
    theta = jp.price_book(book, market=market(), greeks="theta")["theta"][0]
    assert explained(book, date="2027-01-11").totals["by_theta"][0] == pytest.approx(theta / 365)


def test_gamma_predicts_the_variance_that_a_move_realises():
    swap = {"underlying": ["ACME"], "type": "variance_swap", "maturity": 0.5, "vol_strike": 0.25, "payout": 1e4}
    row = explained(pl.DataFrame(swap), date="2027-01-05", spot=103.0).totals.row(0, named=True)
    assert row["by_gamma"] == pytest.approx(row["spot"], rel=0.05) and row["spot"] > 10


def test_the_greeks_hold_a_strike_or_a_fixing_that_the_first_spot_sets():
    terms = {"underlying": "ACME", "expiry": "2027-07-06"}
    rows = [
        {"type": "call", "strike": 100.0},
        {"type": "call", "strike": 1.0, "start_time": "2027-01-04"},
        {"type": "asian_call", "strike": 100.0, "fixing_times": "2027-01-04|2027-07-06"},
    ]
    found = explained(pl.DataFrame([terms | row for row in rows]), date="2027-01-05", spot=102.0, vol=0.26).positions
    for column in ("pnl", "by_delta", "by_gamma", "by_vega"):
        assert_allclose(found[column], [found[column][0] * share for share in (1, 1, 0.5)], rtol=2e-3)


def test_a_dividend_that_only_the_second_market_knows_of_is_named():
    first, later = {"dividends": "2026-10-16:1|2027-01-05:1"}, {"date": "2027-01-06"}
    assert explained(BOOK[:1], first, **later).positions["message"][0] is None
    message = explained(BOOK[:1], first, **later, dividends="2027-01-05:1|2027-01-06:5").positions["message"][0]
    assert "lists a past dividend" in message


def test_a_change_of_model_is_named():
    fits = (jp.calibrate(EXAMPLES / "synthetic_chain.csv", name) for name in ("black_scholes", "heston"))
    with pytest.warns(jp.InputWarning, match="changes from black_scholes to heston"):
        result = jp.explain(pl.DataFrame({"type": ["put"], "strike": 95.0, "maturity": 0.5}), *fits)
    assert "counts as vol" in result.positions["message"][0]


def test_what_is_assumed_of_the_second_market_is_said_and_marks_of_another_day_are_refused():
    with pytest.warns(jp.InputWarning, match="In the second market: no rate is given"):
        jp.explain(BOOK.head(2), jp.MarketData(market=market()), jp.MarketData(market=market().drop("rate")))
    markets = (jp.MarketData(market=market(date=day).drop("vol")) for day in ("2027-01-14", "2027-01-15"))
    with pytest.raises(jp.InputError, match="marks are of 2027-01-15"):
        jp.explain(EXAMPLES / "positions.csv", *markets)


def test_a_row_that_the_second_market_lacks_is_left_out_and_named():
    book = pl.concat([BOOK.head(2), BOOK.head(2).with_columns(underlying=pl.lit("ZETA"))])
    both = jp.MarketData(market=pl.concat([market(), market(underlying="ZETA")]))
    with pytest.warns(jp.AccuracyWarning, match="second market"):
        result = jp.explain(book, both, jp.MarketData(market=market(spot=101.0)), chunk_rows=3)
    assert result.positions["status"].to_list() == ["ok", "ok", "invalid", "invalid"]
    assert result.totals["invalid"].to_list() == [0, 2] and result.totals["pnl"][1] == 0


def test_the_command_writes_totals_positions_and_a_report_and_refuses_time_running_backwards(tmp_path):
    BOOK.with_columns(id=pl.lit("<b>=1")).write_csv(tmp_path / "book.csv")
    market().write_csv(tmp_path / "a.csv")
    market(date="2027-01-05", spot=99.0).write_csv(tmp_path / "b.csv")
    files = ("-o", "totals.csv", "--by-position", "rows.csv", "--report", "page.html")
    assert command("explain", "book.csv", "--from", "a.csv", "--to", "b.csv", *files, cwd=tmp_path).returncode == 0
    assert pl.read_csv(tmp_path / "rows.csv")["pnl"].sum() == pytest.approx(
        pl.read_csv(tmp_path / "totals.csv")["pnl"][0]
    )
    assert "waterfall" in (page := (tmp_path / "page.html").read_text()) and "<b>" not in page
    backwards = command("explain", "book.csv", "--from", "b.csv", "--to", "a.csv", cwd=tmp_path)
    assert backwards.returncode == 2 and "earlier than the first" in backwards.stderr


def test_a_term_that_another_column_asks_for_is_not_missed_in_the_second_market():
    row = {"underlying": "ACME", "type": "call", "strike": 1.0, "expiry": "2028-01-04", "start_time": "2027-07-05"}
    plain, described = (
        explained(pl.DataFrame([one]), date="2027-01-05") for one in (row, row | {"start_date": "2027-07-05"})
    )
    assert described.positions["status"][0] == "ok" and described.totals.equals(plain.totals)
