"""Baskets in books: how they are read, and their risk against prices of moved markets."""

import numpy as np
import polars as pl
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from pytest import approx

import jaxpricer as jp
from tests.portfolio.test_fitted_risk import fitted
from tests.support import command

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.InputWarning", "ignore::jaxpricer.FitWarning")

MARKET = pl.DataFrame(
    {"underlying": ["A", "B", "C"], "spot": [100.0, 95.0, 50.0], "vol": [0.2, 0.3, 0.25], "rate": 0.03}
)
PUT = {"underlying": "A|B", "basket": "worst_of", "type": "put", "strike": "100", "maturity": "1", "correlation": "0.5"}
ON_A = {"underlying": "A", "type": "call", "strike": "100", "maturity": "1"}


def book_of(*rows):
    return pl.DataFrame(rows, infer_schema_length=None)


def put_price(spots=(100.0, 95.0), vols=(0.2, 0.3), rate=0.03, maturity=1.0, correlation=0.5):
    basket = jp.Basket([jp.Market(spot, rate) for spot in spots], "worst_of", correlation)
    return float(jp.price(jp.European("put", 100.0, maturity), [*map(jp.BlackScholes, vols)], basket))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "scale"),
    [
        ({"underlying": " b | a ", "basket": "Worst-Of", "correlation": "50%"}, 1),
        ({"underlying": "X|Y", "spot": "100|95", "vol": "20%|30%", "rate": "3%"}, 1),
        ({"initial_spots": "200|200", "strike": "50%"}, 200),
        ({"weights": "0.5|0.5", "strike": "50"}, 2),
    ],
)
def test_ways_to_write_one_basket(changes, scale):
    priced = jp.price_book(book_of(ON_A, PUT | changes), market=MARKET, greeks="delta,theta")
    assert scale * priced["price"][1] == approx(put_price()) and priced["delta"].list.len().to_list() == [1, 2]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"correlation": None}, "correlation is empty, and is never assumed"),
        ({"correlation": "50"}, "write 50% as 0.5"),
        ({"underlying": "A|B|C", "correlation": "0.9|0.9|-0.9"}, "positive semidefinite"),
        ({"underlying": "A|B|C", "correlation": "0.9|0.9"}, "the 3 above the diagonal"),
        ({"underlying": "A|Z"}, "no row for Z"),
        ({"underlying": "A|a"}, "one name twice"),
        ({"underlying": "A"}, "does not list several names"),
        ({"basket": None}, "basket is empty"),
        ({"weights": "1|1|1"}, "3 values for 2 underlyings"),
        ({"spot": "100"}, "list a number for each underlying"),
        ({"strike": "1"}, "give initial_spots"),
        ({"initial_spots": "100|95"}, "with a % sign"),
        ({"initial_spots": "100|95", "strike": "100%", "barrier_lower": "60"}, "barrier_lower is 60"),
        ({"basket": "sum", "initial_spots": "100|95", "weights": "60|40", "strike": "1"}, "with a % sign"),
        ({"strike": "0"}, "strike must be positive"),
        ({"style": "american"}, "early exercise on several underlyings"),
        ({"style": "perpetual", "maturity": None}, "early exercise on several underlyings"),
    ],
)
def test_a_bad_basket_is_invalid_and_spoils_no_other_row(changes, words):
    priced = jp.price_book(book_of(PUT | changes, PUT), market=MARKET)
    assert priced["status"].to_list() == ["invalid", "ok"] and words in priced["message"][0]


@pytest.mark.parametrize("names", ["B|A", "A | B"])
def test_a_flag_never_replaces_the_correlation_in_a_market_file(names):
    market = pl.concat([MARKET, pl.DataFrame({"underlying": ["A|B"], "correlation": [0.2]})], how="diagonal")
    empty = PUT | {"correlation": None}
    book = book_of(
        empty, PUT | {"underlying": names}, empty | {"underlying": "A|C"}, ON_A, empty | {"underlying": names}
    )
    priced = jp.price_book(book, market=market, correlation=0.9)
    assert priced["status"].to_list() == [*["ok"] * 4, "invalid"] and "correlation for A|B" in priced["message"][4]
    assert_allclose(
        priced["price"][:3],
        [put_price(correlation=0.2), put_price(), put_price((100.0, 50.0), (0.2, 0.25), correlation=0.9)],
    )


def test_underlyings_in_different_currencies_are_refused():
    priced = jp.price_book(book_of(PUT), market=MARKET.with_columns(currency=pl.Series(["USD", "EUR", "USD"])))
    assert "different currencies" in priced["message"][0]


@pytest.mark.parametrize(
    "table",
    [
        ",C,B,A\nC,1,0.1,0.2\nB,0.1,1,0.5\nA,0.2,0.5,1\n",
        "Ticker;A;B\nA;1,00;\nB;0,50;1,00\n",
        "Correlations\n\nA,B\n100%,50%\n50%,100%\n",
        ",A,B,Z\nA,1.0e+00\nB,5.0e-01,1.0e+00\nZ,NaN,NaN,NaN\n",
        "A,B,Name,Remarks\n1,0.5,A,checked\n0.5,1,B,\n",
        "name1,name2,correlation\nB,A,0.5\nA,C,0.1\n",
    ],
)
def test_a_table_of_correlations(tmp_path, table):
    (path := tmp_path / "correlations.csv").write_text(table)
    priced = jp.price_book(
        book_of(PUT | {"correlation": None}, PUT | {"correlation": "0"}), market=MARKET, correlation=path
    )
    assert_allclose(priced["price"], [put_price(), put_price(correlation=0.0)])


@pytest.mark.parametrize(
    ("table", "words"),
    [(",A,B\nA,1,0.4\nB,0.5,1\n", "not symmetric"), (",A,B\nA,0.04,0.01\nB,0.01,0.09\n", "diagonal must be 1")],
)
def test_a_table_that_is_not_of_correlations_is_refused(tmp_path, table, words):
    (path := tmp_path / "correlations.csv").write_text(table)
    with pytest.raises(jp.InputError, match=words):
        jp.price_book(book_of(PUT), market=MARKET, correlation=path)


def test_the_command_writes_lists_that_read_back(tmp_path):
    book_of(PUT | {"correlation": None}).write_csv(book := tmp_path / "book.csv")
    MARKET.write_csv(market := tmp_path / "market.csv")
    done = command("price", book, "--market", market, "--correlation", "0.5", "--greeks", "delta,theta")
    deltas = [*map(float, pl.read_csv(done.stdout.encode())["delta"][0].split("|"))]
    assert deltas[1] == approx((put_price((100.0, 95.01)) - put_price((100.0, 94.99))) / 0.02, abs=1e-6)


def test_risk_nets_each_greek_into_its_underlying_and_shocks_them_all():
    book = book_of(PUT | {"quantity": "-3"}, ON_A | {"quantity": "2"})
    shocks = {"spot_shocks": [0.1], "vol_shocks": [0.05], "day_shocks": [73], "rate_shocks": [0.01]}
    table = jp.risk(book, market=MARKET, **shocks)
    first = {row["underlying"]: row for row in table.unique("underlying", keep="first").iter_rows(named=True)}
    own = jp.price_book(book, market=MARKET, greeks="delta,vega,theta,d_correlation")
    assert first["A"]["delta"] == approx(2 * own["delta"][1][0] - 3 * own["delta"][0][0])
    assert first["B"]["cash_delta"] == approx(-3 * 95 * own["delta"][0][1])
    assert first["B"]["vega"] == approx(-3 * own["vega"][0][1]) and first["B"]["value"] == first["A|B"]["delta"] == 0
    assert first["A|B"]["d_correlation"] == approx(-3 * own["d_correlation"][0])
    shocked = table.filter(underlying="A|B", spot_shock=0.1, vol_shock=0.05, day_shock=73, rate_shock=0.01)
    assert shocked["value"].item() == approx(-3 * put_price((110.0, 104.5), (0.25, 0.35), 0.04, 0.8))


def test_a_total_says_that_a_basket_on_its_underlying_was_left_out():
    with pytest.warns(jp.AccuracyWarning):
        table = jp.risk(book_of(PUT | {"correlation": None}, ON_A), market=MARKET, greeks="delta")
    assert "leaves out 1 invalid of 2 rows" in table.filter(underlying="A")["message"].item()


def test_pillars_and_buckets_sum_to_each_underlying_s_vega():
    book = book_of(PUT | {"quantity": "-3"}, ON_A, PUT | {"underlying": "C|A", "weights": "2|1"})
    totals = jp.risk(book, market=MARKET, greeks="vega").filter(pl.col("vega") != 0)["vega"]
    pillars = jp.risk_by_pillar(book, market=MARKET).filter(greek="vega")
    assert pillars["underlying"].to_list() == ["A", "B", "C"]
    assert_allclose(pillars["derivative"], totals)
    buckets = jp.risk_by_bucket(book, market=MARKET).group_by("underlying", maintain_order=True).agg(pl.sum("vega"))
    assert_allclose(buckets["vega"], totals)


def test_explain_moves_each_asset_by_its_own_market():
    before = MARKET.with_columns(date=pl.lit("2027-01-04"))
    after = before.with_columns(
        date=pl.lit("2027-01-05"), spot=pl.Series([102.0, 93.0, 1.0]), vol=pl.Series([0.21, 0.295, 1.0])
    )
    row = jp.explain(book_of(PUT), jp.MarketData(market=before), jp.MarketData(market=after)).totals.row(0, named=True)
    later = 1 - 1 / 365
    assert row["value_to"] == approx(put_price((102.0, 93.0), (0.21, 0.295), maturity=later))
    assert row["spot"] == approx(put_price((102.0, 93.0), maturity=later) - put_price(maturity=later))
    assert row["rates"] == 0 and abs(row["unexplained"]) < 0.05 * abs(row["by_gamma"]) + 0.02 * abs(row["pnl"])


@pytest.mark.filterwarnings("ignore::jaxpricer.AccuracyWarning")
@pytest.mark.parametrize(
    "models",
    [
        pytest.param(["black_scholes"] * 2, marks=pytest.mark.long),
        pytest.param(["local_vol", "heston"], marks=pytest.mark.slow),
    ],
)
def test_vega_by_quote_under_two_fits_agrees_with_fitting_again(models):
    note = {"underlying": "A|B", "basket": "worst_of", "type": "autocall", "strike": 100.0, "maturity": 1.0}
    note |= {"observation_times": "quarterly", "autocall_level": 1.0, "coupon": 0.02, "coupon_level": 0.9}
    book = book_of(note | {"protection_level": 0.8, "payout": 100.0, "correlation": 0.6})

    def priced(first=0.0, second=0.0, **options):
        fits = {"A": fitted(models[0], first), "B": fitted(models[1], second)}
        return jp.price_book(book, fit=fits, accuracy="fast", **options)

    by_quote = jp.risk_by_quote(book, fit={"A": fitted(models[0]), "B": fitted(models[1])}, accuracy="fast")
    sums = by_quote.group_by("underlying", maintain_order=True).agg(pl.sum("vega"))["vega"]
    refitted = [
        (priced(**{name: 0.01})["price"][0] - priced(**{name: -0.01})["price"][0]) / 0.02
        for name in ("first", "second")
    ]
    assert_allclose(sums, refitted, rtol=0.05)
    assert_allclose(priced(greeks="vega")["vega"][0], refitted, rtol=0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpricer.AccuracyWarning")
@pytest.mark.parametrize("sticky", ["moneyness", "strike"])
def test_a_fitted_basket_has_the_sticky_delta_of_its_only_asset_that_matters(sticky):
    book = book_of(PUT | {"weights": "1|100"}, ON_A | {"type": "put"})
    fits = {"A": fitted("local_vol"), "B": fitted("black_scholes")}
    held, moved = (
        jp.price_book(book, fit=fits, greeks="delta", accuracy="fast", sticky=one)["delta"].list.first()
        for one in ("model", sticky)
    )
    assert moved[0] == approx(moved[1], abs=0.01) and abs(moved[1] - held[1]) > 0.03


@pytest.mark.long
def test_one_row_s_paths_are_shared_among_workers_and_give_the_same_price():
    book = book_of(PUT | {"underlying": "A|B|C"})
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        shared = jp.price_book(book, market=MARKET, accuracy="fast", client=client)
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert min(tasks.values()) > 0 and sum(tasks.values()) > 10
    assert np.array_equal(shared["price"], jp.price_book(book, market=MARKET, accuracy="fast")["price"])
