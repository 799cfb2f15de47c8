import datetime as dt
import math

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from jaxpricer.io.rates.flags import names_a_file
from jaxpricer.io.rates.reader import rate_curve
from tests.support import MARKET_FILES

pytestmark = pytest.mark.quick

DAY = dt.date(2027, 1, 8)
TENORS, PAR = [1 / 12, 0.25, 0.5, 1, 2, 5, 10, 30], [3.11, 3.25, 3.48, 3.9, 4.35, 4.6, 4.52, 4.95]
TREASURY = f"""Date,"1 Mo","3 Mo","4 Mo","6 Mo","1 Yr","2 Yr","5 Yr","10 Yr","30 Yr"
01/11/2027,3.01,3.15,3.2,3.38,3.8,4.25,4.5,4.42,4.85
01/08/2027,{PAR[0]},{PAR[1]},N/A,{",".join(map(str, PAR[2:]))}
"""


@pytest.fixture
def read(tmp_path):
    def read(text, day=DAY, name="rates.csv", **flags):
        (tmp_path / name).write_text(text)
        curve, notes = rate_curve(tmp_path / name, day, **flags)
        return curve, " ".join(notes)

    return read


def discount(curve, times):
    """As the pricer sees it: a put on a worthless stock is a bond."""
    return np.asarray(jp.price(jp.European("put", 1.0, times), jp.BlackScholes(0.01), jp.Market(1e-15, curve)))


def test_par_bonds_reprice_to_par(read):
    curve, notes = read(TREASURY)
    assert "par yields" in notes and "in percent, for 2027-01-08" in notes and "no rate for 4 Mo" in notes
    for tenor, percent in zip(TENORS, PAR, strict=True):
        factors = discount(curve, np.arange(1, 2 * tenor + 1) / 2 if tenor > 0.5 else [tenor])
        assert abs(percent / 100 * min(tenor, 0.5) * factors.sum() + factors[-1] - 1) < 1e-12


def test_the_bootstrap_agrees_with_quantlib(read):
    ql = pytest.importorskip("QuantLib")
    # In 30/360 from the eighth of a month, every month is a twelfth of a year.
    today, basis = ql.Date(8, 1, 2027), ql.Thirty360(ql.Thirty360.BondBasis)
    ql.Settings.instance().evaluationDate = today
    helpers = []
    for tenor, percent in zip(TENORS, PAR, strict=True):
        end, plain = today + ql.Period(round(12 * tenor), ql.Months), ql.Unadjusted
        dates = ql.Schedule(
            today, end, ql.Period("6M"), ql.NullCalendar(), plain, plain, ql.DateGeneration.Backward, False
        )
        price = ql.QuoteHandle(ql.SimpleQuote(100.0))
        helpers.append(ql.FixedRateBondHelper(price, 0, 100.0, dates, [percent / 100], basis, plain))
    theirs, times = ql.PiecewiseLogLinearDiscount(today, helpers, basis), [0.05, 0.4, 1.5, 7.0, 22.0]
    assert_allclose(discount(read(TREASURY)[0], times), [theirs.discount(time) for time in times], rtol=1e-10)


@pytest.mark.parametrize("percent", [-0.6, 0.0, 45.0])
def test_level_par_yields_are_one_zero_rate(read, percent):
    curve, _ = read("tenor,par yield\n" + "".join(f"{years}Y,{percent}%\n" for years in (2, 7, 20)))
    assert_allclose(curve.values, 2 * math.log1p(percent / 200), atol=1e-11)


@pytest.mark.parametrize(
    "text",
    [
        "date,days,rate\n20270108,730,4.5\n20270108,365,4\n20270107,365,9\n",
        "years,rate\n1,0.04\n2,0.045\n",
        "Tenor;Zero Rate (%)\n12M;4,0\n18M;#N/A\n2Y;4,5\nSource: a bank\n",
        "months,spot rate\n12,4%\n24,4.5%\n",
        "maturity,zero\n2028-01-08,4\n2029-01-07,4.5\n",
        f"date,discount factor\n2027-01-08,1\n2028-01-08,{math.exp(-0.04)}\n2029-01-07,{math.exp(-0.09)}\n",
        "Zero curve as of 8 January 2027\n\n1-year,2-year\n4,4.5\n",
        "Date,SVENY01,SVENY02,BETA0\n2027-01-07,4,4.5,7\n2027-01-08,NA,.,\n",
        "tenor,par yield,zero rate\n1Y,9,4\n2Y,9,4.5\n",
    ],
)
def test_layouts_of_one_zero_curve(read, text):
    curve, _ = read(text)
    assert_allclose([curve.times, curve.values], [[1, 2], [0.04, 0.045]], rtol=1e-12)


def test_a_frame_is_read_and_the_reading_is_reported():
    frame = pl.DataFrame({"date": [DAY] * 2, "days": [73, 730], "rate": [0.12, 0.61]})
    with pytest.warns(jp.InputWarning, match="zero rates in percent, for 2027-01-08"):
        curve = jp.read_rates(frame)
    assert_allclose([curve.times, curve.values], [[0.2, 2], [0.0012, 0.0061]])


def test_flags_and_the_name_of_a_file_settle_what_is_ambiguous(read):
    text = "tenor,rate\n6M,0.4\n"
    assert_allclose(read(text, kind="zero", unit="decimal")[0].values, 0.4)
    assert_allclose(read(text, name="par_curve.csv", unit="percent")[0].values, 2 * math.log(1.002))


def test_a_weekend_takes_the_friday_and_a_file_keeps_its_own_spelling(read):
    curve, notes = read(TREASURY, dt.date(2027, 1, 10))
    assert "Friday 2027-01-08" in notes and (curve.values == read(TREASURY)[0].values).all()
    curve, _ = read(
        "date,years,zero\n01/15/2027,1,4.125\n01/15/2027,2,4.25\n", None, options=jp.ReadOptions("dmy", ",")
    )
    assert_allclose(curve.values, [0.04125, 0.0425])


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("tenor,rate\n3M,4\n", {}, "--rate-kind zero or --rate-kind par"),
        ("3M,1Y\n4,5\n", {}, "--rate-kind"),
        ("years,rate\n1,0.3\n", {}, "0.3% or 30%; give --rate-unit"),
        ("years,rate\n1,4\n", {"unit": "decimal"}, "400% at 1 years is absurd"),
        ("years,rate\n1,4\n", {"kind": "swap"}, "--rate-kind must be one of"),
        (TREASURY, {"day": None}, "from 2027-01-08 to 2027-01-11; give --date"),
        (TREASURY, {"day": dt.date(2027, 1, 7)}, "none for 2027-01-07"),
        (TREASURY, {"day": dt.date(2027, 1, 16)}, "none for 2027-01-16"),
        (TREASURY.replace("3.25", "3.2x"), {}, "3 Mo on 2027-01-08: '3.2x' is not a number"),
        (TREASURY.replace("N/A,", ""), {}, "has 9 cells"),
        ("maturity date,zero\n2028-01-08,4\n", {"day": None}, "give --date"),
        ("date,rate\n2027-01-07,4\n2027-01-08,4.1\n", {}, "history of one rate"),
        ("tenor,zero\n1,4\n3,4\n6,4\n12,4\n", {}, "days, months or years"),
        ("tenor,zero\n1Y,4\nsoon,4\n", {}, "'soon' is not a tenor"),
        ("source,tenor,zero\nUSD,1Y,4\nEUR,1Y,2\n", {}, "two rates for 1Y"),
        ("years,df\n1,96\n", {}, "discount factor of 96"),
        ("tenor,par\n10Y,1\n11Y,60\n", {}, "no zero rate gives"),
        ("Annually compounded\nyears,zero\n1,4\n", {}, "not continuously compounded"),
        ("years,rate\n", {}, "no rates"),
        ("strike,price\n1,2\n", {}, "no header naming"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, text, arguments, message):
    with pytest.raises(jp.InputError, match=message):
        read(text, **arguments)


def test_a_path_is_told_from_a_number_and_a_list():
    assert all(map(names_a_file, ["rates.csv", "2027/rates", r"C:\2027\rates.csv", "2027-01-08.xlsx"]))
    assert not any(map(names_a_file, ["0.05", "5%", "1e-2", "5,0", "0.5:4%|2:5%", "03/19/2027:1|06/18/2027:1", "x"]))


@pytest.mark.parametrize(
    ("name", "day", "first"),
    [
        ("zero_curve_2020-12-01.csv", None, 0.0010228),
        ("treasury_par_yields_2022-05.csv", "2022-05-12", 12 * math.log1p(0.0061 / 12)),
    ],
)
def test_real_files_need_only_a_date(name, day, first):
    if not (MARKET_FILES / name).exists():
        pytest.skip("the real rate files are not distributed with the project")
    with pytest.warns(jp.InputWarning, match="in percent"):
        assert_allclose(jp.read_rates(MARKET_FILES / name, day).values[0], first)


def test_rates_near_zero_in_layouts_that_are_published_in_percent(tmp_path):
    (tmp_path / "fred.csv").write_text("DATE,DGS3MO,DGS1\n2027-05-03,0.04,0.06\n")
    with pytest.warns(jp.InputWarning, match="in percent"):
        assert_allclose(jp.read_rates(tmp_path / "fred.csv").values, [0.0004, 0.0006], rtol=1e-3)
    (tmp_path / "days.csv").write_text("date,days,rate\n20270601,7,0.06\n20270601,30,0.085\n")
    with pytest.raises(jp.InputError, match="--rate-unit"):
        jp.read_rates(tmp_path / "days.csv")
