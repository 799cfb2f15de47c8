import dataclasses
import os
import signal
import time

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxpricer as jp
from jaxpricer.batching import devices
from jaxpricer.batching.derivatives import Request
from jaxpricer.engines import Settings
from jaxpricer.engines.analytic.black import BlackFormula
from jaxpricer.portfolio.books.opening import open_book
from jaxpricer.portfolio.books.price import priced_chunks
from jaxpricer.pricing.call import checked
from jaxpricer.report.risk import risk_report
from tests.support import BLACK_SCHOLES, DATA, EXAMPLES, HESTON, MARKET, VARIANCE, black_scholes, command, count_groups

ROW = {"type": "put", "strike": "100", "maturity": "1", "spot": "100", "rate": "0.04", "vol": "0.25"}
HESTON_CELLS = {f"heston_{name}": str(value) for name, value in VARIANCE.items()} | {"vol": None}


def mixed_book(count, seed=0):
    rng = np.random.default_rng(seed)
    heston = rng.random(count) < 0.3
    columns = {
        "id": np.arange(count),
        "type": rng.choice(["call", "put"], count),
        "style": np.where(~heston & (rng.random(count) < 0.5), "american", "european"),
        "strike": rng.uniform(70, 130, count) * rng.choice([1, -1], count, p=[0.99, 0.01]),
        "maturity": rng.choice([0.25, 0.5, 1.0], count),
        "vol": np.where(heston, np.nan, rng.uniform(0.2, 0.5, count)),
        **{f"heston_{name}": np.where(heston, value, np.nan) for name, value in VARIANCE.items()},
    }
    return pl.DataFrame(columns, nan_to_null=True).with_columns(spot=100.0, rate=0.04, dividend_yield=0.01)


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"strike": "-5"}, ("strike", "-5")),
        ({"strike": "abc"}, ("strike", "abc")),
        ({"type": "straddle"}, ("type", "straddle")),
        (HESTON_CELLS | {"heston_rho": "1.5"}, ("heston_rho", "1.5")),
        (HESTON_CELLS | {"heston_kappa": None}, ("heston_kappa is empty",)),
        (HESTON_CELLS | {"vol": "0.2"}, ("both vol and heston_",)),
        ({"vol": None}, ("vol is empty",)),
        ({"rate": "5"}, ("rate: '5'", "--rate-unit")),
        ({"barrier_lower": "120", "barrier_upper": "90"}, ("barrier_lower", "120")),
        ({"barrier_lower": "80", "monitoring_times": "0.5|1.5"}, ("monitoring_times", "1.5")),
        ({"knock": "in"}, ("knock", "barrier_lower")),
        ({"style": "bermudan"}, ("exercise_times",)),
        ({"style": "american", "knock": "in", "barrier_lower": "80"}, ("knock in",)),
        ({"dividends": "0.5:-1"}, ("dividends", "-1")),
        ({"style": "perpetual", "rate": "-0.01"}, ("no finite value",)),
    ],
    ids=str,
)
def test_a_bad_row_is_named_and_its_neighbours_are_priced(cells, words):
    priced = jp.price_book(pl.DataFrame([ROW, ROW | cells, ROW], infer_schema_length=None))
    assert priced["status"].to_list() == ["ok", "invalid", "ok"] and priced["price"][1] is None
    assert all(word in priced["message"][1] for word in words)
    assert_allclose(priced["price"][::2], black_scholes(-1, 100, 100, 1, 0.04, 0, 0.25), rtol=1e-13)


def test_a_pandas_book_keeps_its_index_and_a_clashing_column():
    book = pd.DataFrame([ROW | {"price": 7.5, "id": "007"}], index=["first"])
    priced = jp.price_book(book, greeks=True)
    assert priced.loc["first", ["id", "input_price", "status"]].tolist() == ["007", 7.5, "ok"]
    assert -1 < priced["delta"].item() < 0


def test_flags_fill_the_row_s_own_model_and_two_models_of_flags_are_refused():
    book = pl.DataFrame([ROW, ROW | {"vol": None}])
    priced = jp.price_book(book, **HESTON_CELLS | {"vol": 0.5})
    assert_allclose(priced["price"][0], black_scholes(-1, 100, 100, 1, 0.04, 0, 0.25), rtol=1e-13)
    assert "both vol and heston_" in priced["message"][1]


def test_an_empty_book_gives_an_empty_result():
    assert jp.price_book(pl.DataFrame([ROW]).clear(), greeks=True)["price"].is_empty()


@pytest.mark.parametrize("seed", range(3))
def test_a_price_does_not_depend_on_the_other_rows(seed):
    book = mixed_book(1500, seed)
    whole = jp.price_book(book)
    some = jp.price_book(book.sample(200, shuffle=True, seed=seed), chunk_rows=70)
    assert_frame_equal(some, whole[some["id"]], abs_tol=1e-9, rel_tol=0)


def test_rows_share_work_and_compilations_do_not_grow_with_the_book(monkeypatch):
    groups = count_groups(monkeypatch)
    rng = np.random.default_rng(0)
    jp.price(
        jp.European(kind="put", strike=rng.uniform(80, 120, 3000), maturity=np.tile(np.linspace(0.2, 2, 15), 200)),
        HESTON,
        MARKET,
    )
    assert groups == [15]
    for count in range(100, 9000, 700):
        jp.price(jp.European(kind="put", strike=np.linspace(80, 120, count), maturity=1.0), BLACK_SCHOLES, MARKET)
    method = BlackFormula(checked(jp.European("put", 100.0, 1.0), jp.BlackScholes(0.2), jp.Market(100.0)).family)
    kernels = [
        static for static, *_ in devices.all_groups.kernels if static[:2] == (method, Request()) and not static[3]
    ]
    assert 0 < len(kernels) <= len(method.batching.layouts)


@pytest.mark.quick
def test_fits_supply_the_model_the_spot_and_the_curve_by_underlying():
    fit = jp.load_fit(DATA / "fit_format_1.json")
    other = dataclasses.replace(fit, model=BLACK_SCHOLES)
    book = pl.DataFrame(
        {
            "underlying": ["A", "b", "A", "C"],
            "type": "call",
            "strike": 100.0,
            "expiry": "2028-01-04",
            "vol": [None, None, 0.25, None],
        }
    )
    priced = jp.price_book(book, fit={"A": fit, "B": other})
    _, forward, discount, *_ = fit.expiries.filter(maturity=1.0).row(0)
    flat = discount * black_scholes(1, forward, 100, 1, 0, 0, 0.25)
    heston = discount * jp.price(
        jp.European(kind="call", strike=100.0, maturity=1.0), fit.model, jp.Market(spot=forward)
    )
    assert_allclose(priced["price"][:3], [heston, flat, flat], atol=1e-9)
    assert priced["status"][3] == "invalid"


@pytest.mark.quick
def test_risk_totals_and_scenarios_match_direct_repricing():
    book = pl.read_csv(EXAMPLES / "book.csv")
    with pytest.warns(jp.AccuracyWarning, match="ACME leaves out 1 invalid of 4 rows"):
        table = jp.risk(
            pl.concat([book, book[:1].with_columns(strike=pl.lit(-1, pl.Int64))]),
            spot_shocks=[-0.1, 0.1],
            vol_shocks=[0.05],
            chunk_rows=4,
        )

    def totals(book, name, **options):
        return (
            jp.price_book(book, **options)
            .group_by("underlying", maintain_order=True)
            .agg(pl.col(name).dot("quantity"))[name]
        )

    base, moved = table.filter(spot_shock=0, vol_shock=0), table.filter(spot_shock=-0.1, vol_shock=0.05)
    variances = (pl.col("heston_v0", "heston_theta").sqrt() + 0.05) ** 2
    shocked = book.with_columns(pl.col("spot") * 0.9, pl.col("vol") + 0.05, variances)
    assert len(table) == 12 and base["invalid"].to_list() == [1, 0]
    priced = jp.price_book(book, greeks=True)
    vega = pl.col("vega") + (2 * pl.col("heston_theta").sqrt() * pl.col("d_heston_theta")).fill_null(0.0)
    by_autodiff = priced.group_by("underlying", maintain_order=True).agg(vega.dot("quantity"))["vega"]
    assert_allclose(base["vega"], by_autodiff, rtol=1e-5)
    assert_allclose(moved["pnl"], totals(shocked, "price") - totals(book, "price"), rtol=1e-10)
    page = risk_report(table.with_columns(underlying="<i>" + pl.col("underlying")), "<b>")
    assert "<i>" not in page and "<b>" not in page and "leaves out 1 invalid" in page


def test_the_gradient_of_a_book_is_the_sum_of_its_greeks():
    book = pl.read_csv(EXAMPLES / "book.csv").with_columns(vol=pl.when(underlying="ACME").then(0.25))
    value, gradient = jax.value_and_grad(jp.book_value(book))({"ACME": BLACK_SCHOLES, "INDEX": HESTON})
    totals = jp.price_book(book, greeks=True).select(
        pl.col("price", "d_heston_kappa").dot("quantity"), pl.col("vega").head(3).dot(pl.col("quantity").head(3))
    )
    assert_allclose([value, gradient["INDEX"].kappa, gradient["ACME"].vol], totals.row(0), rtol=1e-9)


@pytest.fixture(scope="module")
def large_book(tmp_path_factory):
    path = tmp_path_factory.mktemp("book") / "book.parquet"
    book = mixed_book(60_000).with_columns(
        pl.when(pl.col("id") % 3 == 0).then(pl.col("heston_v0") + pl.col("id") * 1e-7).otherwise("heston_v0")
    )
    book.write_parquet(path)
    return path, jp.price_book(path)


def test_four_devices_give_the_same_rows(large_book, tmp_path):
    # These settings replace the tests' own, so this is fully optimised code against quick code too.
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAXPRICER_OPTIMISE": "auto"}
    assert "device 3" in command("info", env=environment).stdout
    assert command("price", large_book[0], "-o", tmp_path / "out.parquet", env=environment).returncode == 1
    assert_frame_equal(pl.read_parquet(tmp_path / "out.parquet"), large_book[1], abs_tol=1e-11, rel_tol=0)


def test_a_cluster_that_loses_a_worker_gives_the_same_rows(large_book):
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        victim, frames = next(iter(client.run(os.getpid).values())), []
        for frame, *_ in priced_chunks(open_book(large_book[0], chunk_rows=5000), Settings(), False, False, client):
            frames.append(frame)
            if len(frames) == 2:
                os.kill(victim, signal.SIGKILL)
                time.sleep(0.2)
        assert victim not in client.run(os.getpid, on_error="ignore").values()
    assert_frame_equal(pl.concat(frames), large_book[1], abs_tol=1e-9, rel_tol=0)
