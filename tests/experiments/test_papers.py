"""The quick form of each paper's experiment, against closed forms and recomputed published values."""

import importlib
from functools import cache

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

pytest.importorskip("QuantLib")

from experiments.papers import PAPERS
from experiments.papers.__main__ import main


@cache
def quick(name):
    with jax.enable_x64(True):
        return importlib.import_module(f"experiments.papers.{name}").run(quick=True)


def close(found, expected, within):
    assert_allclose(found, expected, rtol=0, atol=within, equal_nan=False)


def test_heston_table_1_contour():
    close(quick("heston")["contour"]["ours"], [0.9381, 5.5582, 0.3452, 0.7152], 2e-4)
    inversion = quick("heston")["inversion"]
    assert (inversion["ours"] < 3 * inversion["paper's rate"]).all()


def test_heston_tables_2_and_3_need_a_split_at_the_strike():
    true = [1.838868, 1.048347, 0.501466, 0.208187, 0.080429, 1.977311, 1.279995, 0.769695, 0.436047, 0.237258]
    prices = quick("heston")["prices"]
    close(prices["true"], true, 1e-6)
    close(prices["two domains"], true, 2e-5)
    assert 1e-2 < np.abs(prices["one domain"] - true).max() < 5e-2


def test_thesis_table_2_5_1_time_integrators():
    for name in ("CN", "ETDRK4", "Laplace"):
        assert quick("thesis")["integrators"][name][-1] < 5.8e-7
    time = quick("thesis")["time"]
    assert time["ETDRK4"].max() < 1e-9 < time["CN"][-1] < time["CN"][0] / 50


def test_thesis_table_3_5_1_finite_differences():
    assert_allclose(quick("thesis")["differences"]["ours"], [1.3e-3, 1.06e-4], rtol=0.05)


def test_thesis_table_3_5_2_black_scholes():
    domains = quick("thesis")["domains"]
    assert domains["N"][-1] == 80
    assert domains["two domains"][-1] < 2.6e-11
    assert 1e-3 < domains["one domain"][-1] < 1e-2


def test_thesis_tables_4_4_american_updating():
    true = [20.0, 10.6661, 4.6557, 1.6680, 0.4976, 20.2579, 12.5980, 7.2770, 3.9230, 1.9907]
    american = quick("thesis")["american"]
    close(american["true"], true, 6e-5)
    close(american["N = 100"], true, 1.5e-3)
    close(american["N = 300"], true, 3e-4)
    assert np.abs(american["one update"] - true).max() > 0.2


def test_thesis_table_5_5_2_merton():
    merton = quick("thesis")["merton"]
    assert merton["N"][-1] == 70
    assert merton["x in [-2.5, 2.5], stretched"][-1] < 3.2e-10


def test_thesis_tables_6_4_barriers():
    single, double = quick("thesis")["barrier"], quick("thesis")["double barrier"]
    close(single["ours"][:3], [1.2866545, 3.1158910, 5.1003170], 1e-7)
    close(single["ours"], single["true"], 1e-9)
    close(single["paper"], single["vanilla"], 1e-6)
    for column in ("ours", "true"):
        close(double[column], [0.17449764, 0.23250796, 0.16739283], 1e-8)


def test_boundary_table_1_premium():
    premium = quick("boundary")["premium"]
    close(premium["true"], 0.106952702747, 1e-11)
    close(premium["ours"][-1], 0.106952702747, 2e-9)


def test_boundary_table_3_bulk_errors():
    bulk = quick("boundary")["bulk"]
    assert bulk["RMSE"][-1] < 1e-7
    assert bulk["largest"][-1] < 1e-6


def test_boundary_greeks_are_smoother_than_crank_nicolson():
    greeks, gamma = quick("boundary")["greeks"], quick("boundary")["gamma"]
    assert greeks["ours"].max() < 2e-6
    assert 1e-4 < greeks["CN with projected SOR"].max() < 1e-2
    assert gamma["ours"].min() > -1e-12


def test_penalty_prices():
    prices = quick("penalty")["prices"]
    close(prices["ours"][:2], prices["true"][:2], 2e-7)
    # A tenth of the put in the thesis's Table 4.4.1.
    close(prices["ours"][2], 0.46557, 1e-3)


@pytest.mark.parametrize(
    ("contract", "reached"), [("European call", 2e-7), ("up-and-out call", 2e-7), ("American put", 4e-3)]
)
def test_penalty_errors_fall_as_claimed(contract, reached):
    tables = quick("penalty")
    for sweep in ("degree", "elements"):
        assert tables[sweep][contract][-1] < tables[sweep][contract][0] / 2
    assert tables[contract]["adaptive"][-1] < reached
    assert tables[contract]["fixed"][-1] < reached


def test_penalty_bias_falls_with_epsilon():
    assert (np.diff(quick("penalty")["epsilon"]["American put"]) < 0).all()


def test_perpetual_table_1_converges_spectrally():
    table = quick("perpetual")["manufactured"]
    # From degree 4 to 12, a method of tenth order would gain less than five digits.
    assert table["degree"].tolist() == [4, 12]
    assert table["ours"][-1] < min(1e-7 * table["ours"][0], 9.2e-10)


def test_perpetual_table_2_beside_projected_sor():
    true, prices = [2.3434, 1.8753, 1.5431, 1.2984], quick("perpetual")["prices"]
    close(prices["ours"], true, 1e-4)
    close(prices["true"], true, 5e-4)
    assert (prices["SOR, paper's box"] < np.array(true) - 0.01).all()


def test_perpetual_table_3_special_variance():
    special = quick("perpetual")["special"]
    close(special["ours"], special["true"], 3e-4)
    close(special["ours"], special["theta"], 0.01)


@pytest.mark.parametrize("name", PAPERS)
def test_the_command_prints_and_draws(name, tmp_path, monkeypatch, capsys):
    tables = quick(name)
    monkeypatch.setattr(f"experiments.papers.{name}.run", {True: tables}.get)
    main([name, "--quick", "--output", str(tmp_path)])
    printed = capsys.readouterr().out
    assert all(str(table) in printed for table in tables.values() if table.printed)
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
