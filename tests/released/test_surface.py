"""Programs written against the release, commit e6a73a1, keep working if they follow its manual."""

import dataclasses
import filecmp
import io
import json
import pickle
import re
import shutil

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxpricer as jp
from tests.released import surface
from tests.support import BLACK_SCHOLES, EXAMPLES, MARKET, ROOT, black_scholes, command, examples, run_examples

RELEASED = ROOT / "tests" / "released"
SURFACE = json.loads((RELEASED / "surface.json").read_text())
FLAGS = SURFACE.pop("commands")
_, *_SECTIONS = re.split(r"^## (.*)$", (RELEASED / "manual.md").read_text(), flags=re.MULTILINE)
MANUAL = dict(zip(_SECTIONS[::2], _SECTIONS[1::2], strict=True))
BOOK, CHAIN = RELEASED / "examples" / "book.csv", RELEASED / "examples" / "synthetic_chain.csv"

GREEKS = ["delta", "gamma", "vega", "theta", "rho", "vanna", "volga", "dividend_rho"]
HESTON_COLUMNS = [f"heston_{name}" for name in ("v0", "kappa", "theta", "sigma", "rho")]
OPTIONAL_KINDS = ("VAR_POSITIONAL", "VAR_KEYWORD")


def assert_accepts_the_same_calls(released, current):
    positional = [[one["name"] for one in side if one["kind"].startswith("POSITIONAL")] for side in (released, current)]
    assert positional[1][: len(positional[0])] == positional[0]
    by_name = {one["name"]: one for one in current}
    for old in released:
        new = by_name.pop(old["name"])
        assert new["kind"] in (old["kind"], "POSITIONAL_OR_KEYWORD") and old["default"] in (new["default"], "required")
    assert not [new for new in by_name.values() if new["default"] == "required" and new["kind"] not in OPTIONAL_KINDS]


def assert_in_order(released, current):
    assert [name for name in current if name in released] == released


@pytest.mark.parametrize("name", SURFACE)
def test_names_and_arguments(name):
    released, value = SURFACE[name], surface.find(name)
    current = surface.describe(value) if released else {}
    assert name.split(".")[1] in jp.__all__
    assert set(released.get("bases", ())) <= set(current.get("bases", ()))
    assert_accepts_the_same_calls(released.get("parameters", []), current.get("parameters", []))
    for member, parameters in released.get("members", {}).items():
        assert member in current["members"]
        if parameters is not None:
            assert_accepts_the_same_calls(parameters, current["members"][member])


@pytest.mark.parametrize("name", FLAGS)
def test_flags(name):
    current = surface.commands()[name]
    for spelling, old in FLAGS[name].items():
        new = current.pop(spelling)
        assert new["takes_value"] == old["takes_value"] and new["default"] == old["default"], spelling
        assert new["repeats"] >= old["repeats"] and new["required"] <= old["required"], spelling
        assert not new["choices"] or (old["choices"] and set(old["choices"]) <= set(new["choices"])), spelling
    assert not [spelling for spelling, new in current.items() if new["required"]]


def is_still_in_the_manual(page):
    """With the same examples and the same files, which the test of today's manual runs."""
    today = ROOT / page if page == "README.md" else ROOT / "docs" / page
    files = [path for path in (RELEASED / "examples").iterdir() if path.name in MANUAL[page]]
    same_files = filecmp.cmpfiles(RELEASED / "examples", EXAMPLES, [path.name for path in files], shallow=False)[0]
    return today.exists() and examples(today.read_text()) == examples(MANUAL[page]) and len(same_files) == len(files)


@pytest.mark.parametrize("page", [page for page in MANUAL if not is_still_in_the_manual(page)])
def test_the_released_examples_that_the_manual_no_longer_has(page, tmp_path, monkeypatch):
    shutil.copytree(RELEASED / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    assert run_examples(MANUAL[page]) > 0


def test_output_columns():
    own = pl.read_csv(BOOK).columns
    assert_in_order([*own, "price", "status", "message"], jp.price_book(BOOK).columns)
    by_parameter = [f"d_{name}" for name in HESTON_COLUMNS]
    assert_in_order(
        [*own, "price", *GREEKS, *by_parameter, "error_estimate", "status", "message"],
        jp.price_book(BOOK, greeks=True, error_estimate=True).columns,
    )
    assert_in_order(
        ["underlying", "spot_shock", "vol_shock", "value", "pnl", *GREEKS, "rows", "invalid", "inaccurate", "message"],
        jp.risk(BOOK).columns,
    )
    quoted = ["type", "strike", "expiry", "maturity", "bid", "ask", "price", "forward", "rate"]
    assert_in_order(
        [*quoted, "implied_vol", "bid_vol", "ask_vol", "status", "message"],
        pl.read_csv(io.StringIO(command("implied-vol", CHAIN).stdout)).columns,
    )


@pytest.mark.parametrize(
    "column",
    [
        *("strike", "maturity", "expiry", "days", "spot", "rate", "dividend_yield", "type", "style", "model", "vol"),
        *("jump_intensity", "jump_mean", "jump_std", *HESTON_COLUMNS, "quantity"),
        *("barrier_lower", "barrier_upper", "knock", "rebate", "monitoring_times", "exercise_times", "dividends"),
    ],
)
def test_each_book_column_is_still_read(column):
    row = {"type": "put", "strike": "100", "spot": "100", "rate": "0", "vol": "0.2"}
    row |= {} if column in ("expiry", "days") else {"maturity": "1"}
    priced = jp.price_book(pl.DataFrame([row | {column: "nonsense"}]), date="2027-01-15")
    assert priced["status"][0] == "invalid" and "nonsense" in priced["message"][0]


@pytest.mark.parametrize(("strike", "status"), [("100", 0), ("-100", 1), (None, 2)])
def test_exit_statuses(tmp_path, strike, status):
    if strike:
        (tmp_path / "book.csv").write_text(f"type,strike,maturity,spot,rate,vol\nput,{strike},1,100,0.04,0.25\n")
    assert command("price", "--greeks", "book.csv", "-o", "out.csv", cwd=tmp_path).returncode == status
    assert (tmp_path / "out.csv").exists() == (status < 2)


def test_results_keep_their_attributes():
    put = jp.American("put", 100.0, 1.0)
    assert jp.evaluate(put, BLACK_SCHOLES, MARKET)._fields == ("price", "error_estimate", "accurate")
    boundary = jp.exercise_boundary(jp.Perpetual("put", 100.0), BLACK_SCHOLES, MARKET)
    assert boundary._fields == ("times", "variances", "boundary", "far_boundary")
    found = jp.greeks(jp.Barrier("put", 100.0, 1.0, lower=80.0), BLACK_SCHOLES, MARKET)
    assert set(found.parameters) == {"vol", "barrier_lower", "barrier_upper"}
    assert found.d_barrier_lower == found.d_lower < 0 and found.d_vol == found.vega


@pytest.mark.parametrize(
    ("given", "kept"),
    [
        ("put", "put"),
        (np.array("put"), "put"),
        (["call", "put"], ["call", "put"]),
        (np.array([["call"], ["put"]]), [["call"], ["put"]]),
        (pl.Series(["put", "call"]), ["put", "call"]),
    ],
    ids=["word", "scalar array", "list", "column", "series"],
)
def test_kind_reads_back_as_words(given, kept):
    option = jp.European(given, np.full((3, 2, 2), 100.0), 1.0)
    copies = (
        option,
        dataclasses.replace(option, maturity=2.0),
        jax.tree.map(np.asarray, option),
        pickle.loads(pickle.dumps(option)),
    )
    assert [np.asarray(copy.kind).tolist() for copy in copies] == [kept] * 4


def test_a_column_of_kinds_is_not_mapped_with_a_row_of_strikes():
    option = jp.European([["call"], ["put"]], np.array([90.0, 100.0, 110.0]), np.ones(3))
    expected = black_scholes(np.array([[1], [-1]]), 100, option.strike[:, None, None], 1, 0.04, 0.01, 0.25)
    assert_allclose(jax.jit(jax.vmap(lambda one: jp.price(one, BLACK_SCHOLES, MARKET)))(option), expected, atol=1e-11)


def test_jit_can_be_disabled():
    with jax.disable_jit():
        found = jp.price(jp.European("put", 100.0, 1.0), BLACK_SCHOLES, MARKET)
    assert_allclose(found, black_scholes(-1, 100, 100, 1, 0.04, 0.01, 0.25), rtol=1e-13)


@pytest.mark.parametrize(("kind", "sign"), [("put", -1.0), (["call", "put"], np.array([1.0, -1.0]))], ids=str)
def test_a_contract_can_be_mapped_differentiated_and_bumped_as_a_pytree(kind, sign):
    strike, maturity = np.array([[90.0, 100.0], [110.0, 120.0]]), np.array([[0.5], [1.0]])
    option, expected = jp.European(kind, strike, maturity), black_scholes(sign, 100, strike, maturity, 0.04, 0.01, 0.25)

    def price(option):
        return jp.price(option, BLACK_SCHOLES, MARKET)

    assert_allclose(jax.jit(jax.vmap(price))(option), expected, atol=1e-11)
    assert_allclose(jax.jit(lambda one: price(dataclasses.replace(one, strike=strike)))(option), expected, atol=1e-11)
    gradient = jax.jit(jax.grad(lambda option: price(option).sum()))(option)
    assert (np.asarray(gradient.strike) * sign < 0).all()
    stepped = jax.tree.map(lambda leaf, slope: leaf - 1e-3 * slope, option, gradient)
    assert_allclose(price(stepped), black_scholes(sign, 100, stepped.strike, stepped.maturity, 0.04, 0.01, 0.25))


def test_kinds_that_were_scaled_with_the_other_leaves_are_refused():
    scaled = jax.tree.map(lambda leaf: 1.01 * leaf, jp.European(["call", "put"], 100.0, 1.0))
    with pytest.raises(jp.InputError, match="must be call or put"):
        jp.price(scaled, BLACK_SCHOLES, MARKET)
