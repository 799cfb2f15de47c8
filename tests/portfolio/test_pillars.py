"""Risk by pillar, against bumping each pillar and against the parallel Greeks."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxpricer as jp
from jaxpricer.batching import reverse
from tests.portfolio.test_book_curves import RATE, RATES, VOLS, book_of, put
from tests.support import EXAMPLES, VARIANCE, command

CURVES = {
    "rate": jp.Curve([0.3, 0.7, 1.2, 5.0], [0.02, 0.04, 0.05, 0.05]),
    "dividend_yield": jp.Curve([0.7, 2.0], [0.01, 0.02]),
}
VOL_CURVE = {"vol": jp.Curve([0.3, 1.2], [0.22, 0.27])}
HESTON_CURVE = {f"heston_{name}": value for name, value in VARIANCE.items()}
HESTON_CURVE |= {"heston_theta": jp.Curve([0.3, 2.0], [0.04, 0.06])}
# These rows can share a solve.
PUTS = pl.DataFrame({"type": "put", "strike": 100.0, "maturity": 1.0, "spot": [100.0, 95.0], "quantity": [3.0, -1.0]})
EUROPEANS = pl.concat([PUTS, PUTS.with_columns(maturity=pl.Series([0.1, 0.7]))])
BUMP = 1e-4


def bumped(book, inputs, column, pillar):
    """A central difference of the book's value."""

    def value(step):
        curve = inputs[column]
        moved = jp.Curve(curve.times, curve.values + step * (np.arange(len(curve.times)) == pillar))
        return jp.price_book(book, **inputs | {column: moved})["price"].dot(book["quantity"])

    return (value(BUMP) - value(-BUMP)) / (2 * BUMP)


@pytest.mark.parametrize(
    ("book", "inputs", "allowed"),
    [
        pytest.param(EUROPEANS, CURVES | VOL_CURVE, 1e-5, id="europeans"),
        pytest.param(PUTS, CURVES | VOL_CURVE | {"barrier_upper": 120.0}, 1e-3, id="barrier", marks=pytest.mark.long),
        # Moving a pillar moves the exercise boundary between nodes, so a difference is rougher than the derivative.
        pytest.param(PUTS, CURVES | VOL_CURVE | {"style": "american"}, 0.1, id="american", marks=pytest.mark.slow),
        pytest.param(EUROPEANS, CURVES | HESTON_CURVE, 1e-3, id="heston", marks=pytest.mark.slow),
        pytest.param(
            PUTS, CURVES | HESTON_CURVE | {"barrier_upper": 120.0}, 0.02, id="heston barrier", marks=pytest.mark.slow
        ),
    ],
)
def test_pillars_match_bumps_and_sum_to_the_parallel_greeks(book, inputs, allowed):
    table = jp.risk_by_pillar(book, **inputs)
    assert not table["message"].count()
    for column, curve in inputs.items():
        if isinstance(curve, jp.Curve):
            found = table.filter(input=column)
            assert found["time"].to_list() == curve.times.tolist()
            expected = [bumped(book, inputs, column, pillar) for pillar in range(len(curve.times))]
            assert_allclose(found["derivative"], expected, atol=allowed, rtol=0)
    assert table.filter(input="rate", time=5.0)["derivative"].item() == 0
    greeks = table["greek"].unique().to_list()
    priced = jp.price_book(book, greeks=greeks, **inputs)
    for greek in greeks:
        assert table.filter(greek=greek)["derivative"].sum() == pytest.approx(
            priced[greek].dot(book["quantity"]), abs=allowed / 10
        )


def test_flat_inputs_have_no_time_and_underlyings_stay_apart():
    rows = [{"underlying": "A", "rate": RATES}, {"underlying": "a", "vol": VOLS, "side": "short"}]
    shares = {"underlying": "C", "type": "stock", "strike": None}
    book = book_of(*rows, {"underlying": "B", "rate": RATES, "multiplier": "10"}, shares)
    with pytest.warns(jp.InputWarning, match="no multiplier"):
        table, parallel = jp.risk_by_pillar(book), jp.risk(book, greeks=["rho", "vega"])
        assert_frame_equal(jp.risk_by_pillar(book, chunk_rows=1), table)
    assert not table["message"].count()
    rho = table.filter(greek="rho")
    assert rho.select("underlying", "time").rows() == [("A", 0.5), ("A", 1.5), ("A", None), ("B", 0.5), ("B", 1.5)]
    exact = (put(RATE + 1e-6) - put(RATE - 1e-6)) / 2e-6
    assert_allclose(rho["derivative"].gather([0, 1, 3, 4]), exact * np.array([0.25, 0.75, 2.5, 7.5]), rtol=1e-7)
    for greek in ("rho", "vega"):
        sums = table.filter(greek=greek).group_by("underlying", maintain_order=True).agg(pl.col("derivative").sum())
        assert_allclose(sums["derivative"], parallel[greek][:2], rtol=1e-12)


def test_invalid_rows_are_counted():
    book = book_of(
        {"underlying": "A", "rate": RATES},
        {"underlying": "A", "rate": "2:0.01|1:0.01"},
        {"underlying": "B", "rate": RATES, "style": "perpetual", "maturity": None},
    )
    with pytest.warns(jp.AccuracyWarning) as said:
        table = jp.risk_by_pillar(book)
    assert "for A leaves out 1 invalid of 2 rows" in str(said[0].message)
    assert table.filter(underlying="A")["derivative"].equals(jp.risk_by_pillar(book[:1])["derivative"])
    (lone,) = table.filter(underlying="B").rows(named=True)
    assert lone["derivative"] is None and lone["invalid"] == 1 and "perpetual" in lone["message"]


def test_a_derivative_that_cannot_be_trusted_is_reported(monkeypatch):
    sound = reverse._Differentiation._derivatives_and_prices

    def faulty(work, method, slots, device):
        derivatives, prices = sound(work, method, slots, device)
        strikes = work.batch.columns["strike"][slots]
        return derivatives | {"vol": np.where(strikes == 90, np.nan, derivatives["vol"])}, prices + (strikes == 110)

    book = book_of({"strike": "90"}, {}, {"strike": "110"})
    expected = jp.risk_by_pillar(book[1:])
    monkeypatch.setattr(reverse._Differentiation, "_derivatives_and_prices", faulty)
    with pytest.warns(jp.AccuracyWarning, match="1 invalid of 3 rows.*no finite derivative.*1 inaccurate"):
        assert_allclose(jp.risk_by_pillar(book)["derivative"], expected["derivative"])


@pytest.mark.long
def test_more_rows_and_pillars_compile_nothing():
    def kernels_after(rows, pillars):
        rate = jp.Curve(np.linspace(0.3, 9.0, pillars), np.full(pillars, 0.03))
        book = pl.concat([PUTS] * rows).with_columns(maturity=pl.linear_space(0.5, 1.0, 2 * rows))
        jp.risk_by_pillar(book, barrier_upper=120.0, rate=rate, **VOL_CURVE)
        return len(reverse._reverse_pass.kernels)

    assert kernels_after(1, 3) == kernels_after(3, 40)


def test_the_command_writes_both_tables(tmp_path):
    done = command("risk", EXAMPLES / "curves.csv", "--by-pillar", tmp_path / "pillars.csv")
    assert done.returncode == 0 and done.stdout.startswith("underlying,spot_shock")
    assert_frame_equal(pl.read_csv(tmp_path / "pillars.csv"), jp.risk_by_pillar(EXAMPLES / "curves.csv"))
    refused = command("risk", EXAMPLES / "curves.csv", "--by-pillar", "out.csv", "-o", "out.csv", cwd=tmp_path)
    assert refused.returncode == 2 and "already another output" in refused.stderr
