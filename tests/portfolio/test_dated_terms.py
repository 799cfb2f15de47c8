"""Notes, Asians and variance swaps in books: schedules, lists by date, and trades part way through their lives."""

import datetime as dt
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import jaxpricer as jp
from tests.dated_reference import arithmetic_asian_price, note_price
from tests.support import BLACK_SCHOLES, EXAMPLES, MARKET, black_scholes, command

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.InputWarning")
FLAGS = {"spot": 100, "rate": 0.04, "dividend_yield": 0.01, "vol": 0.25}
TODAY, DATES = dt.date(2027, 1, 4), "2026-07-15|2026-10-15|2027-01-15|2027-04-15|2027-07-15"
ROW = {"type": "autocall", "strike": "110", "expiry": "2027-07-15", "observation_times": DATES, "memory": "Y"}
ROW |= {"autocall_level": "none|100%|97.5%|95%|92.5%", "coupon": "2%", "coupon_level": "80%", "protection_level": "70%"}
ROW |= {"missed_coupons": "1", "monitoring_times": "monthly"}
DAYS = np.array([11, 101, 192])
NOTE = jp.Autocall(
    192 / 365, 110.0, DAYS / 365, jp.ByDate([0.975, 0.95, 0.925]), 0.02, 0.8, 0.7, memory="yes", missed_coupons=1,
    monitoring_times=np.array([11, 42, 70, 101, 131, 162, 192]) / 365,
)  # fmt: skip
ASIAN = {
    "type": "asian_call",
    "strike": "100",
    "expiry": "2027-07-15",
    "fixing_times": DATES,
    "past_fixings": "92|97.5",
}
SWAP = {"type": "variance_swap", "maturity": "1", "vol_strike": "20%", "payout": "100", "fixing_times": "daily"}
PUT = {"type": "put", "strike": "100", "maturity": "1"}


def book(*rows):
    return pl.DataFrame(rows, infer_schema_length=None)


def priced(*rows, **flags):
    return jp.price_book(book(*rows), **{"date": TODAY} | FLAGS | flags)


def test_a_seasoned_note_is_the_same_however_its_dates_are_written():
    to_come = {"observation_times": "2027-01-15|2027-04-15|2027-07-15", "autocall_level": "0.975; 0.95; 0.925"}
    rows = [ROW, ROW | to_come, ROW | {"observation_times": "Quarterly"}, ROW | {"autocall_level": "0.975|0.95|0.925"}]
    rows += [ROW | {"expiry": None, "maturity": "2027-07-15", "observation_times": "every 3M", "knocked_in": "no"}]
    assert priced(*rows)["price"].to_list() == pytest.approx([note_price(NOTE, BLACK_SCHOLES, MARKET)] * 5, abs=1e-5)


def test_a_mixed_book_prices_each_row_as_python_does():
    asian = jp.Asian("call", 100.0, 192 / 365, fixing_times=DAYS / 365, past_fixings=[92.0, 97.5])
    rows_and_contracts = [
        (ROW | {"knocked_in": "yes"}, replace(NOTE, knocked_in="yes")),
        (ROW | {"monitoring_times": "Continuous"}, replace(NOTE, monitoring_times="continuous")),
        (ASIAN | {"memory": "no", "strike_type": "fixed"}, asian),
        (
            ASIAN | {"strike": None, "strike_type": "floating", "average": "Geometric"},
            replace(asian, strike=None, strike_type="floating", average="geometric"),
        ),
        (
            ASIAN | {"fixing_times": "2026-07-15|2026-10-15", "strike": "90"},
            replace(asian, strike=90.0, fixing_times=[]),
        ),
        (
            {"type": "put", "strike": "95%", "maturity": "1Y", "start_time": "3M"},
            jp.ForwardStart("put", 0.95, 1.0, 0.25),
        ),
        ({"type": "put", "strike": "95%", "maturity": "1Y", "memory": "no"}, jp.European("put", 95.0, 1.0)),
        (SWAP | {"fixing_times": "continuous"}, jp.VarianceSwap(1.0, 0.2, payout=100.0)),
    ]
    rows, contracts = zip(*rows_and_contracts, strict=True)
    expected = [float(jp.price(contract, BLACK_SCHOLES, MARKET)) for contract in contracts]
    assert priced(*rows)["price"].to_list() == pytest.approx(expected, abs=1e-5)
    assert expected[2] == pytest.approx(arithmetic_asian_price(asian, BLACK_SCHOLES, MARKET), abs=1e-3)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("row", "words"),
    [
        (ROW | {"autocall_level": "1|0.95"}, "autocall_level has 2 values, but observation_times has 3 dates to come"),
        (ROW | {"autocall_level": "100|97.5|95"}, "looks like percentages"),
        (ROW | {"autocall_level": "100|97.5%|95%"}, "looks like percentages"),
        (ROW | {"autocall_level": "|95%"}, "has an empty entry"),
        (ROW | {"strike": "100%", "start_date": "2026-04-15"}, "a percentage is of today's spot"),
        (ROW | {"autocall_level": "100"}, "autocall_level has no % sign"),
        (ROW | {"first_call_date": "2027-04-15"}, "first_call_date is not read"),
        (ROW | {"NonCall": "6M"}, "NonCall is not read"),
        (ROW | {"Capital Protection": "90%"}, "Capital Protection is not read"),
        (ROW | {"initial_level": "140"}, "initial_level differs from the strike"),
        (PUT | {"type": "asian_put", "observation_times": "monthly"}, "takes its dates from fixing_times"),
        (SWAP | {"fixing_times": None, "observation_times": "daily", "monitoring_times": None}, "from fixing_times"),
        (ROW | {"step_down": "2.5%"}, "'step_down' is not read"),
        (ASIAN | {"fixing_times": "monthly", "past_fixings": "101,102,103"}, "separate prices with |"),
        (SWAP | {"fixing_times": "2027-07-15|2027-08-16", "start_date": "2027-07-15"}, "start_date is after"),
        (SWAP | {"payout": None, "vega_notional": "100000"}, "vega_notional is not read"),
        (SWAP | {"realised_variance": "0.09"}, "realised_variance is not read"),
        (SWAP | {"elapsed": "20", "realised_vol": "30%"}, "--time-unit"),
        (PUT | {"barrier_lower": "80", "product": "down-and-in", "knocked_in": "no"}, "the row's terms do not make"),
        (ROW | {"autocall_bonus": "5|10|15"}, "write 5% as 0.05"),
        (ROW | {"memory": "no"}, "missed_coupons must be 0 unless memory is yes"),
        (ROW | {"memory": "maybe"}, "memory: 'maybe'"),
        (ROW | {"monitoring_times": "fortnightly"}, "nor a schedule"),
        (ROW | {"observation_times": "continuous"}, "nor a schedule"),
        (ROW | {"expiry": "2057-01-15", "monitoring_times": "daily"}, "more dates than the limit"),
        (ASIAN | {"past_fixings": None}, "2 of the fixing_times have passed, but past_fixings has 0"),
        (ASIAN | {"past_fixings": "92|0"}, "'0' is not a price"),
        (ASIAN | {"fixing_times": "monthly", "past_fixings": None, "start_date": "2026-07-15"}, "give past_fixings"),
        (ASIAN | {"strike_type": "floating"}, "strike is given, but strike_type is floating"),
        (ASIAN | {"product": "Geometric Asian"}, "which the row's terms do not make"),
        (ASIAN | {"type": "call"}, "but type call has no use for it"),
        (ASIAN | {"barrier_upper": "120"}, "barrier_upper is filled"),
        (ASIAN | {"style": "american"}, "can only be european"),
        (SWAP | {"vol_strike": "20"}, "write 5% as 0.05"),
        (SWAP | {"fixing_times": DATES}, "give elapsed and realised_vol"),
        ({"type": "call", "strike": "1", "maturity": "1", "start_time": "2026-12-01"}, "start_time has passed"),
        ({"type": "call", "strike": "100", "maturity": "1", "start_time": "3M"}, "must be a fraction of the spot"),
        ({"type": "call", "strike": "100", "maturity": "1", "average": "arithmetic"}, "average is filled"),
    ],
)
def test_terms_that_contradict_each_other_make_the_row_invalid(row, words):
    status, message = priced(row).select("status", "message").row(0)
    assert status == "invalid" and words in message


def test_trades_that_a_guard_might_mistake_are_priced():
    stepped_below_the_coupon = ROW | {"autocall_level": "100%|90%|78%|75%|72%", "product": "knock-in"}
    starts_fixing_later = ASIAN | {"fixing_times": "2027-06-15|2027-07-15", "past_fixings": None}
    rows = [
        stepped_below_the_coupon,
        *(starts_fixing_later | {"start_date": day} for day in ("2027-06-15", "2026-07-15")),
    ]
    assert priced(*rows)["message"].to_list() == [None] * 3


def test_a_schedule_that_lands_on_today_says_so():
    status, message = (
        priced(ROW | {"observation_times": "quarterly"}, date="2027-01-15").select("status", "message").row(0)
    )
    assert status == "ok" and "has a date today" in message


def test_days_to_expiry_count_a_schedule_on_the_calendar_and_years_that_may_add_a_date_say_so():
    new = ROW | {"observation_times": "quarterly", "autocall_level": "100%", "expiry": None}
    table = priced(new | {"expiry": "2029-01-04"}, new | {"days": "731"}, new | {"maturity": "2.003"})
    assert table["price"][1] == table["price"][0] and "next three days" in table["message"][2]


def test_lists_by_date_may_be_flags():
    lists = {"autocall_level": "none|100%|95%", "autocall_bonus": "1%|2%|3%"}
    expected = replace(
        NOTE, autocall_level=jp.ByDate([np.inf, 1.0, 0.95]), autocall_bonus=jp.ByDate([0.01, 0.02, 0.03])
    )
    found = priced(ROW | {"autocall_level": None}, **lists)["price"][0]
    assert found == pytest.approx(note_price(expected, BLACK_SCHOLES, MARKET), abs=1e-5)


def later(row, days, spot_shock=0.0):
    table = jp.risk(book(row), date=TODAY, day_shocks=[days], spot_shocks=[spot_shock], greeks=(), **FLAGS)
    return table.filter(day_shock=days, spot_shock=spot_shock)["value"].item()


@pytest.mark.parametrize(
    ("spot", "paid", "changes"),
    [
        (100, 0.04, {"missed_coupons": 0}),
        (80, 0.0, {"missed_coupons": 2}),
        (70, 0.0, {"missed_coupons": 2, "knocked_in": "yes"}),
    ],
)
def test_time_settles_a_notes_dates_at_the_spot(spot, paid, changes):
    left = {
        "maturity": 172 / 365,
        "observation_times": (DAYS[1:] - 20) / 365,
        "autocall_level": jp.ByDate([0.95, 0.925]),
    }
    aged = replace(NOTE, monitoring_times=NOTE.monitoring_times[1:] - 20 / 365, **left, **changes)
    expected = paid + note_price(aged, BLACK_SCHOLES, replace(MARKET, spot=spot))
    assert later(ROW, 20, spot / 100 - 1) == pytest.approx(expected, abs=1e-5)


def test_time_calls_a_note_on_the_first_date_whose_level_the_spot_reaches():
    assert later(ROW, 150, 0.05) == pytest.approx(1 + 3 * 0.02)
    assert later(ROW, 400, -0.3) == pytest.approx(70 / 110)


@pytest.mark.parametrize("days", [0, 1])
def test_what_today_s_spot_settles_stays_settled_in_a_scenario(days):
    knocks_in = ROW | {"strike": "150", "monitoring_times": "2027-01-04|2027-07-15"}
    assert later(knocks_in, days, 0.3) == pytest.approx(later(knocks_in | {"knocked_in": "yes"}, days, 0.3), abs=1e-5)
    is_called = ROW | {"observation_times": "2027-01-04|2027-07-15", "autocall_level": "90%"}
    assert later(is_called, days, -0.3) == pytest.approx(1 + 2 * 0.02)


def test_a_fixing_of_today_does_not_move_with_a_later_spot():
    rebooked = ASIAN | {"fixing_times": "2027-04-15|2027-07-15", "past_fixings": "92|100"}
    fixes_today = ASIAN | {"fixing_times": "2027-01-04|2027-04-15|2027-07-15", "past_fixings": "92"}
    assert later(fixes_today, 30, 0.1) == pytest.approx(later(rebooked, 30, 0.1), abs=1e-3)


def test_time_fixes_averages_strikes_and_returns():
    aged = jp.Asian("call", 100.0, 172 / 365, fixing_times=(DAYS[1:] - 20) / 365, past_fixings=[92.0, 97.5, 110.0])
    assert later(ASIAN, 20, 0.1) == pytest.approx(
        arithmetic_asian_price(aged, BLACK_SCHOLES, replace(MARKET, spot=110.0)), abs=1e-3
    )
    assert later(ASIAN, 300, 0.1) == pytest.approx((92 + 97.5 + 330) / 5 - 100)
    forward_start = {"type": "put", "strike": "0.95", "maturity": "1", "start_time": "10D"}
    assert later(forward_start, 73, 0.1) == pytest.approx(black_scholes(-1, 110, 104.5, 0.8, 0.04, 0.01, 0.25))
    swap = SWAP | {"fixing_times": None, "last_fixing": "100"}
    assert later(swap, 73, 0.1) == later(swap | {"last_fixing": None}, 73, 0.1)
    assert later(swap, 73, 0.1) == pytest.approx(100 * np.exp(-0.032) * (np.log(1.1) ** 2 + 0.8 * 0.0625 - 0.04))


def test_explain_carries_each_trade_across_a_date():
    def market(date, spot):
        return jp.MarketData(market=pl.DataFrame([FLAGS | {"underlying": "ACME", "date": date, "spot": spot}]))

    forward_start = {"type": "put", "strike": "0.95", "expiry": "2027-07-15", "start_time": "2027-01-15"}
    rows = [row | {"underlying": "ACME"} for row in (ROW, ASIAN, forward_start, SWAP | {"fixing_times": None})]
    positions = jp.explain(book(*rows), market("2027-01-14", 100), market("2027-01-15", 75)).positions
    after = [
        ROW | {"knocked_in": "yes"},
        ASIAN,
        {"type": "put", "strike": "71.25", "expiry": "2027-07-15"},
        SWAP
        | {
            "fixing_times": None,
            "maturity": "364D",
            "elapsed": "1D",
            "realised_vol": str(-np.log(0.75) * 365**0.5 * 100) + "%",
        },
    ]
    expected = priced(*after, date="2027-01-15", spot=75)["price"] - priced(*rows, date="2027-01-14")["price"]
    assert positions["pnl"].to_list() == pytest.approx(expected.to_list(), abs=1e-3)


@pytest.mark.long
def test_the_example_notes_have_a_vega_to_each_quote(tmp_path):
    fit = jp.calibrate(EXAMPLES / "synthetic_chain.csv", "local_vol")
    snowball = pl.read_csv(EXAMPLES / "notes.csv", infer_schema=False).filter(id="snowball")
    total = jp.risk(snowball, fit=fit, greeks=["vega"])["vega"].sum()
    assert total < 0 and jp.risk_by_quote(snowball, fit=fit)["vega"].sum() == pytest.approx(total, rel=0.02)


def test_the_command_has_a_flag_for_each_term():
    flags = (
        "--type asian_put --strike 100 --maturity 1 --fixing-times monthly --past-fixings 98|103 --average geometric"
    )
    done = command("price", *flags.split(), *(f"--{name.replace('_', '-')}={value}" for name, value in FLAGS.items()))
    option = jp.Asian("put", 100.0, 1.0, fixing_times="monthly", past_fixings=[98.0, 103.0], average="geometric")
    assert pl.read_csv(done.stdout.encode())["price"][0] == pytest.approx(
        float(jp.price(option, BLACK_SCHOLES, MARKET))
    )
