import dataclasses
import json

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import jaxpricer as jp
from tests.support import BATES, DATA, MARKET, VARIANCE, command

pytestmark = pytest.mark.filterwarnings("ignore::jaxpricer.FitWarning", "ignore::jaxpricer.InputWarning")
BOOK = pl.DataFrame({"type": ["call", "put"], "strike": [105.0, 85.0], "maturity": [0.7, 0.3], "quantity": [1, -3]})
BUMP, BUMPED = 1e-4, (0, 9, 16, 27)


@pytest.fixture(scope="module")
def table():
    """Vols that no model here fits well, so that Gauss-Newton's matrix is far from the Hessian."""
    maturity, z = (grid.ravel() for grid in np.meshgrid([0.1, 0.4, 1.0, 2.0], np.linspace(-2, 1.5, 7), indexing="ij"))
    option = jp.European("put", strike := np.round(100 * np.exp(0.25 * z * np.sqrt(maturity)), 1), maturity)
    vol = np.asarray(jp.implied_vol(jp.price(option, BATES, MARKET), option, MARKET))
    noise = np.random.default_rng(0).normal(0, 0.002, len(vol))
    return pl.DataFrame({"maturity": maturity, "strike": strike, "implied_vol": vol + noise})


def read(table):
    return jp.read_quotes(table, spot=100.0, rate=0.04, dividend_yield=0.01)


@pytest.fixture(scope="module")
def fit(table):
    return jp.calibrate(read(table), jp.Heston)


def by_refitting(table, model, book=BOOK, **options):
    def value(quote, bump):
        moved = table.with_columns(pl.col("implied_vol") + bump * (pl.int_range(pl.len()) == quote))
        return jp.risk(book, fit=jp.calibrate(read(moved), model, **options), greeks=())["value"].sum()

    return [(value(quote, BUMP) - value(quote, -BUMP)) / (2 * BUMP) for quote in BUMPED]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (jp.Heston, {}),
        (jp.Heston, {"fixed": {"kappa": 3.0}, "bounds": {"rho": (-0.4, 0.0)}}),
        (jp.Heston, {"feller_penalty": 1e-4}),
        pytest.param(jp.Merton, {}, marks=pytest.mark.slow),
        pytest.param(jp.Bates, {"fixed": {"jump_std": 0.18}}, marks=pytest.mark.slow),
        pytest.param(jp.PiecewiseHeston, {}, marks=pytest.mark.slow),
    ],
    ids=["heston", "fixed and bounded", "feller", "merton", "bates", "piecewise"],
)
def test_a_saved_fit_gives_the_vegas_of_bumping_and_refitting(table, model, options, tmp_path):
    (fit := jp.calibrate(read(table), model, **options)).save(tmp_path / "fit.json")
    assert "bounds" not in options or any("lower bound" in text for text in fit.warnings)
    vegas = jp.risk_by_quote(BOOK, fit=tmp_path / "fit.json")
    assert_allclose(vegas.select("maturity", "strike", "market_vol"), table, rtol=1e-9)
    assert_allclose(vegas["vega"].gather(BUMPED), by_refitting(table, fit, **options), rtol=2e-3)


def test_rows_count_only_through_what_they_take_from_their_fit(table, fit):
    own = pl.DataFrame({"type": "put", "strike": 90.0, "maturity": 0.3, "vol": [0.2, None], "heston_v0": [None, 0.09]})
    book = pl.concat([BOOK, own], how="diagonal")
    with pytest.warns(jp.InputWarning) as notes:
        vegas = jp.risk_by_quote(book, fit=fit, chunk_rows=3)
    assert all(any(words in str(note.message) for note in notes) for words in ("no parameter", "of their own"))
    assert_allclose(vegas["vega"].gather(BUMPED), by_refitting(table, fit, book), rtol=2e-3)


def test_each_underlying_has_its_own_fit_and_its_own_invalid_rows(table, fit):
    other = jp.calibrate(read(table.filter(pl.col("maturity") > 0.2)), jp.Heston, fixed={"kappa": 1.0})
    bad = BOOK[:1].with_columns(strike=-1.0)
    parts = {"A": BOOK, "B": pl.concat([BOOK, bad]), "C": bad}
    book = pl.concat(rows.with_columns(underlying=pl.lit(name)) for name, rows in parts.items())
    with pytest.warns(jp.AccuracyWarning, match="leaves out 1 invalid"):
        vegas = jp.risk_by_quote(book, fit={"A": fit, "B": other})
    for name, one, invalid in (("A", fit, 0), ("B", other, 1)):
        assert_allclose(vegas.filter(underlying=name)["vega"], jp.risk_by_quote(BOOK, fit=one)["vega"], rtol=1e-9)
        assert (vegas.filter(underlying=name)["invalid"] == invalid).all()
    assert vegas.filter(underlying="C")["vega"].to_list() == [None]


def test_a_saved_fit_holds_its_quotes(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded, record = jp.load_fit(tmp_path / "fit.json"), json.loads(fit.to_json())
    assert_frame_equal(loaded.quotes, fit.quotes)
    assert record["format"] == 2 and loaded.loss == fit.loss
    record["quotes"][0]["weight"].pop()
    (tmp_path / "fit.json").write_text(json.dumps(record))
    with pytest.raises(jp.InputError, match=r"damaged.*one weight for each strike"):
        jp.load_fit(tmp_path / "fit.json")


def test_a_fit_that_is_not_the_best_is_refused(fit):
    edited = dataclasses.replace(fit, model=jp.Heston(**fit.parameters | {"v0": 1.05 * fit.parameters["v0"]}))
    with pytest.raises(jp.InputError, match="refit it"):
        jp.risk_by_quote(BOOK, fit=edited)


def test_the_command_writes_and_draws_the_vegas_or_writes_nothing(fit, tmp_path):
    BOOK.write_csv(tmp_path / "book.csv")
    common = ("risk", "book.csv", "--greeks", "delta", "-o", "risk.csv", "--report", "risk.html", "--by-quote")
    for arguments, message in (
        (("vegas.csv", "--fit", DATA / "fit_format_1.json"), "refit it"),
        (("vegas.csv", "--spot", "100", "--vol", "0.2"), "--fit"),
        (("vegas.txt",), "must end in .csv or .parquet"),
    ):
        done = command(*common, *arguments, cwd=tmp_path)
        assert done.returncode == 2 and message in done.stderr
        assert [path.name for path in tmp_path.iterdir()] == ["book.csv"]
    fit.save(tmp_path / "fit.json")
    assert command(*common, "vegas.parquet", "--fit", "fit.json", cwd=tmp_path).returncode == 0
    assert_frame_equal(pl.read_parquet(tmp_path / "vegas.parquet"), jp.risk_by_quote(BOOK, fit=fit))
    assert "Vega by quote" in (page := (tmp_path / "risk.html").read_text()) and "data:image/png" in page


@pytest.mark.long
def test_a_gradient_passes_through_fit_surface_to_every_leaf_and_to_a_fixed_value(table):
    def outcome(surface, kappa):
        start = jp.Heston(**VARIANCE | {"kappa": kappa, "rho": -0.2})
        found = jp.fit_surface(surface, start, fixed=["kappa"], bounds={"rho": (-0.4, 0.0)})
        return sum(jax.tree.leaves(found.model)) - kappa + 100 * found.rmse_vol

    inputs, rng = (jp.prepare_surface(read(table)), np.float64(3.0)), np.random.default_rng(1)
    leaves, structure = jax.tree.flatten(inputs)
    for at, gradient in enumerate(jax.tree.leaves(jax.jit(jax.grad(outcome, (0, 1)))(*inputs))):
        move = BUMP * leaves[at] * rng.normal(size=leaves[at].shape)
        up, down = (structure.unflatten([*leaves[:at], leaves[at] + one, *leaves[at + 1 :]]) for one in (move, -move))
        assert_allclose((gradient * move).sum(), (outcome(*up) - outcome(*down)) / 2, rtol=2e-3)


@pytest.mark.slow
def test_forward_derivatives_map_over_surfaces_and_are_nan_short_of_the_best_fit(table, fit):
    surface = jp.prepare_surface(read(table))

    def price(shift, steps):
        model = jp.fit_surface(surface._replace(vol=surface.vol + shift), jp.Heston, max_steps=steps).model
        return jp.price(jp.European("call", 105.0, 0.7), model, MARKET)

    slopes = jax.vmap(jax.jacfwd(price))(np.zeros(2), np.array([200, 1]))
    assert_allclose(slopes[0], jp.risk_by_quote(BOOK[:1], fit=fit)["vega"].sum(), rtol=1e-5)
    assert np.isnan(slopes[1])
