"""The books in tests/data, whose values were computed independently."""

import numpy as np
import polars as pl
import pytest

import jaxpricer as jp
from tests.support import DATA

SLOW = pytest.mark.slow
# Between them these books use every engine.
EVERY_ENGINE = (pytest.mark.quick, pytest.mark.optimised)


def misses(book, priced, floor):
    """A Greek gets thirty times the price's tolerance, in its own natural units."""

    def column(name):
        return (
            book[name].cast(pl.Float64, strict=name != "vol").to_numpy() if name in book else np.full(len(book), np.nan)
        )

    tolerance, maturity = np.fmax(column("tolerance"), floor * column("strike")), column("maturity")
    vol = np.where(np.isnan(column("vol")), np.sqrt(column("heston_v0")), column("vol"))
    for name in (name.removeprefix("expected_") for name in book.columns if name.startswith("expected_")):
        expected, allowed = column(f"expected_{name}"), tolerance
        if name not in priced:
            continue
        if name != "price":
            move = column("spot") * vol * np.sqrt(maturity)
            units = {
                "delta": move,
                "gamma": move**2 / 10,
                "vega": vol,
                "theta": maturity,
                "rho": vol / np.sqrt(maturity),
                "d_heston_rho": 1,
            }
            allowed = 30 * tolerance / units.get(name, column(name.removeprefix("d_"))) + 1e-5 * abs(expected)
        wrong = np.isfinite(expected) & ~(abs(priced[name].to_numpy() - expected) <= allowed)
        yield from ((row, name) for row in book["id"].filter(wrong))


@pytest.mark.parametrize(
    ("name", "options", "floor"),
    [
        *(
            pytest.param(name, {"greeks": True}, 0, marks=EVERY_ENGINE)
            for name in ("european_bs", "european_heston", "european_jumps", "barrier_bs")
        ),
        *(
            pytest.param(name, {}, 0, marks=EVERY_ENGINE)
            for name in ("barrier_heston", "american_bs", "dividends_bermudan", "rough")
        ),
        ("european_heston_harsh", {"greeks": True}, 0),
        *((name, {}, 0) for name in ("published_european", "published_barrier", "barrier_discrete", "curves")),
        *((name, {}, 0) for name in ("american_heston", "published_american", "perpetual", "edge_cases")),
        ("listed_options", {"greeks": "theta"}, 0),
        pytest.param("listed_options", {"engine": "spectral", "greeks": "theta"}, 0, marks=SLOW),
        pytest.param("curves", {"engine": "spectral"}, 1e-6, marks=SLOW),
        ("payoffs", {}, 0),
        *(pytest.param(name, {}, 0, marks=pytest.mark.long) for name in ("notes_heston", "asians_heston")),
        ("published_digital", {}, 0),
        pytest.param("published_digital", {"engine": "spectral"}, 0, marks=pytest.mark.long),
        ("european_bs", {"engine": "spectral"}, 1e-8),
        ("european_bs", {"engine": "fourier"}, 1e-9),
        ("european_heston", {"engine": "spectral", "greeks": True}, 1e-6),
        ("european_jumps", {"engine": "spectral"}, 1e-6),
        ("barrier_bs", {"engine": "spectral"}, 0),
        pytest.param("european_heston", {"engine": "spectral", "accuracy": "high"}, 1e-7, marks=SLOW),
        pytest.param("european_heston_harsh", {"engine": "spectral"}, 1e-5, marks=SLOW),
        pytest.param("european_bs", {"engine": "spectral", "greeks": True}, 1e-8, marks=SLOW),
        ("futures", {"greeks": True}, 0),
        pytest.param("barrier_bs", {"engine": "spectral", "greeks": True}, 0, marks=SLOW),
        *(
            pytest.param(name, {"greeks": True}, 0, marks=SLOW)
            for name in ("american_bs", "edge_cases", "perpetual", "dividends_bermudan")
        ),
    ],
    ids=str,
)
def test_book(name, options, floor):
    book = pl.read_csv(DATA / f"{name}.csv", infer_schema=False)
    priced = jp.price_book(book, rate_unit="decimal", time_unit="years", **options)
    assert set(priced["status"]) == {"ok"}
    assert not list(misses(book, priced, floor))


@pytest.mark.slow
def test_american_greeks_with_one_boundary():
    book = pl.read_csv(DATA / "american_bs.csv", infer_schema=False).drop_nulls("expected_delta")
    assert not list(misses(book, jp.price_book(book, greeks=True, engine="integral"), 0))
