"""Curves in a book's cells, its market file and its defaults."""

import io

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from jaxpricer.portfolio.books.opening import open_book
from tests.support import VARIANCE, black_scholes, command, parts_of

pytestmark = pytest.mark.quick

ROW = {"type": "put", "strike": "100", "maturity": "1", "spot": "100", "rate": "0.04", "vol": "0.25"}
HESTON_CELLS = {f"heston_{name}": str(value) for name, value in VARIANCE.items()} | {"vol": None}
# At one year these give a zero rate of 4.5% and a variance of 0.0775.
RATES, VOLS = "0.5:0.03|1.5:0.05", "0.5:0.2|1.5:0.3"
RATE, VOL = 0.045, 0.0775**0.5


def book_of(*rows):
    return pl.DataFrame([ROW | row for row in rows], infer_schema_length=None)


def put(rate=0.04, vol=0.25, dividend_yield=0.0, maturity=1.0):
    return black_scholes(-1, 100.0, 100.0, maturity, rate, dividend_yield, vol)


def test_flat_and_curved_rows_mix():
    long = "|".join(f"{time / 10}:0.02" for time in range(1, 41))
    rows = [{"rate": RATES}, {}, {"vol": VOLS}, {"rate": long}, {"dividend_yield": RATES}, {"rate": "2:0.01"}]
    rows += [{"rate": RATES, "vol": VOLS, "maturity": years} for years in ("0.25", "1", "3")]
    expected = [put(RATE), put(), put(vol=VOL), put(0.02), put(dividend_yield=RATE), put(0.01)]
    expected += [put(0.03, 0.2, maturity=0.25), put(RATE, VOL), put(0.05, 0.3, maturity=3.0)]
    for chunk_rows in (2, 100):
        assert_allclose(jp.price_book(book_of(*rows), chunk_rows=chunk_rows)["price"], expected, rtol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "rate,vol\n6M:3%|18M:5%,0.5:20%|1.5Y:30%\n",
        "rate;vol\n0,5:0,03|1,5:0,05;0,5:20 %|1,5:0,3\n",
        "Rate (%)\tVol (%)\n0.5:3|1.5:5\t0.5:20|1.5:30\n",
        f'rate|vol\n"{RATES}"|"{VOLS}"\n',
        'rate,vol\n"0.5: 0.03; 1.5: 0.05","[0.5:0.2, 1.5:0.3]"\n',
        f"rate\n{RATES}\n",
    ],
)
def test_spellings(text, tmp_path):
    (tmp_path / "book.csv").write_text(text)
    assert_allclose(jp.price_book(tmp_path / "book.csv", **ROW | {"vol": VOLS})["price"], [put(RATE, VOL)], rtol=1e-12)


def test_one_date_of_a_curve_settles_the_order_of_the_others():
    priced = jp.price_book(book_of({"rate": "05/02/2027:3%|25/02/2028:5%"}), date="2027-01-26")
    growth = np.interp(365, [10, 395], [0.03 * 10, 0.05 * 395])
    assert_allclose(priced["price"], [put(growth / 365)], rtol=1e-12)


def test_a_cell_comes_before_the_market_file_and_that_before_a_default():
    book = book_of({"underlying": "A"}, *({"underlying": name, "rate": None, "vol": None} for name in "ABC"))
    market = pl.DataFrame(
        {"underlying": ["A", "B", "C"], "rate": [RATES, "0.02", None], "vol": ["0.1", VOLS, None], "spot": 100}
    )
    defaults = {"rate": jp.Curve([0.5, 1.5], [0.06, 0.1]), "vol": jp.Curve([0.5, 1.5], [0.4, 0.6])}
    priced = jp.price_book(book, market=market, **defaults)
    assert_allclose(priced["price"], [put(), put(RATE, 0.1), put(0.02, VOL), put(2 * RATE, 2 * VOL)], rtol=1e-12)


def test_a_doubtful_pillar_in_a_market_file_is_named():
    market = pl.DataFrame({"underlying": ["A"], "dividend_yield": ["0.5:0.6|1:0.01"]})
    assert "'0.6' could be" in jp.price_book(book_of({"underlying": "A"}), market=market)["message"][0]


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"rate": "1:0.03|0.5:0.05"}, ("rate:", "later time", "0.5")),
        ({"rate": "1:0.03|1:0.05"}, ("rate:", "later time")),
        ({"rate": "-1:0.03|1:0.05"}, ("rate:", "not negative")),
        ({"rate": "0.5:3|1:5%"}, ("rate: '3'", "--rate-unit")),
        ({"rate": "30:0.03|365:0.05"}, ("rate:", "365", "90D")),
        ({"rate": "3%:0.5"}, ("rate:", "time:value")),
        ({"rate": "0.5:0.03|0.05"}, ("rate:", "time:value")),
        ({"rate": "0.5:nan|1:0.05"}, ("rate:", "nan")),
        ({"rate": "2027-03-19:0.03"}, ("rate:", "--date")),
        ({"rate": RATES, "style": "perpetual", "maturity": None}, ("perpetual", "rate")),
        ({"vol": "0.5:20|1:25"}, ("vol:", "--vol-unit")),
        ({"vol": "0.5:-0.2|1:0.25"}, ("vol:", "-0.2 at time 0.5")),
        ({"vol": "1:0.2|2:0.4|3:0.1"}, ("vol:", "total variance", "0.1 at time 3")),
        ({"spot": "0.5:100|1:101"}, ("spot:", "is a curve")),
        ({"quantity": "0.5:1"}, ("quantity:", "is a curve")),
        ({"Dividend": "0.25:0.5|0.75:0.5"}, ("Dividend:", "dividends or dividend_yield")),
        (HESTON_CELLS | {"heston_v0": "1:0.04"}, ("heston_v0:", "is a curve")),
        (HESTON_CELLS | {"heston_rho": "1:-0.5|2:-1.5"}, ("heston_rho:", "-1.5")),
        (HESTON_CELLS | {"heston_theta": "0:0.04|1:0.05"}, ("heston_theta:", "positive times")),
    ],
    ids=str,
)
def test_a_bad_curve_spoils_only_its_row(cells, words):
    priced = jp.price_book(book_of({"rate": RATES}, cells, {"rate": RATES, "strike": "-1"}))
    assert priced["status"].to_list() == ["ok", "invalid", "invalid"]
    assert all(word in priced["message"][1] for word in words), priced["message"][1]


def test_a_shared_curve_is_checked_against_each_row():
    rows = ({"rate": RATES, "barrier_lower": "80", "monitoring_times": times} for times in ("0.5", "1.5"))
    opened = open_book(book_of(*rows))
    _, messages = parts_of(opened)
    assert messages[0] is None and "monitoring_times" in messages[1]


@pytest.mark.parametrize(
    ("default", "words"),
    [
        ({"rate": "1:0.03|0.5:0.05"}, "rate: .*later time"),
        ({"vol": jp.Curve([1.0, 2.0], [0.4, 0.1])}, "vol: .*total variance"),
        ({"rate": jp.Curve([1.0, 2.0], [4.0, 5.0])}, "rate: .*--rate-unit"),
        ({"rate": jp.Curve([1.0, 2.0], [[0.04, 0.05]] * 3)}, "rate must be one curve"),
        ({"spot": jp.Curve([1.0], [100.0])}, "spot must be one number"),
    ],
)
def test_a_bad_default_stops_the_run(default, words):
    with pytest.raises(jp.InputError, match=words):
        jp.price_book(book_of({}), **default)


def test_rows_that_share_a_curve_hold_no_copies_of_it():
    times = np.linspace(0.1, 4, 40)
    book = book_of(*({"rate": None, "barrier_lower": lower} for lower in [None, "80"] * 500))
    opened = open_book(book, rate=jp.Curve(times, times / 100))
    parts, _ = parts_of(opened)
    european, barrier = (part.columns["rate"] for part in parts)
    assert european.shape == (500, 2) and barrier.shape == (500, 40) and barrier.strides[0] == 0


def test_curves_as_flags():
    flags = [f"--{name}={value}" for name, value in (ROW | {"rate": RATES, "vol": VOLS}).items()]
    assert_allclose(pl.read_csv(io.StringIO(command("price", *flags).stdout))["price"], [put(RATE, VOL)], rtol=1e-12)
    refused = command("price", *flags, "--dividend-yield", "2:1%|1:1%")
    assert refused.returncode == 2 and "dividend_yield" in refused.stderr
