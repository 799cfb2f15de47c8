import io
import json
import os
import socket

import polars as pl
import pytest
from numpy.testing import assert_allclose

from jaxpricer.compiling.store import cache_folder, entry_sizes
from tests.support import EXAMPLES, black_scholes, command, python

ONE = ("--type", "put", "--strike", 100, "--maturity", 1, "--spot", 100, "--rate", "5%", "--vol", 0.2)


def table(done):
    return pl.read_csv(
        io.StringIO(done.stdout), schema_overrides={"id": pl.String} if done.stdout.startswith("id") else None
    )


@pytest.mark.parametrize("name", ["price", "calibrate", "implied-vol", "surface", "risk", "explain"])
def test_help_has_examples_and_does_not_import_jax(name):
    done = python("-X", "importtime", "-m", "jaxpricer", name, "--help")
    assert done.returncode == 0 and f"jaxpricer {name}" in done.stdout.partition("Examples")[2]
    assert "jaxlib" not in done.stderr


@pytest.mark.quick
def test_one_option():
    done = command("price", *ONE, "--greeks", "--error-estimate", env=os.environ)
    row = table(done).row(0, named=True)
    assert done.returncode == 0 and row["status"] == "ok" and row["error_estimate"] < 1e-10
    assert_allclose(row["price"], black_scholes(-1, 100, 100, 1, 0.05, 0, 0.2), rtol=1e-14)


@pytest.mark.quick
def test_a_book_with_a_bad_row_exits_1_and_keeps_every_row(tmp_path):
    (tmp_path / "book.csv").write_text("id,type,strike,desk\n007,C,100,=SUM(A1)\n008,P,oops,x\n")
    done = command("price", tmp_path / "book.csv", *ONE[4:])
    assert done.returncode == 1 and "1 invalid" in done.stderr
    assert table(done).select("id", "desk", "status").rows() == [("007", "'=SUM(A1)", "ok"), ("008", "x", "invalid")]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("price", "missing.csv"), "missing.csv"),
        (("price", *ONE, "--engine", "magic"), "magic"),
        (("price", *ONE, "--spot", "-3"), "spot"),
        (("price", *ONE[:-2]), "--vol"),
        (("price", EXAMPLES / "book.csv", "--fit", EXAMPLES / "book.csv"), "not a saved fit"),
        (("calibrate", EXAMPLES / "synthetic_chain.csv", "--fix", "eta=1"), "eta"),
        (("risk", EXAMPLES / "book.csv", "--spot-shocks", "-10", "10"), "write 10% as 0.1"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_input_exits_2_and_leaves_an_older_output_alone(tmp_path, arguments, words):
    (tmp_path / "out.csv").write_text("older")
    done = command(*arguments, "-o", "out.csv", cwd=tmp_path)
    assert done.returncode == 2 and words in done.stderr
    assert [path.read_text() for path in tmp_path.iterdir()] == ["older"]


def test_an_unreachable_scheduler_is_a_clear_error():
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        done = command("price", *ONE, "--scheduler", f"tcp://127.0.0.1:{unused.getsockname()[1]}")
    assert done.returncode == 2 and "cannot reach a Dask scheduler" in done.stderr


def test_a_local_cluster(tmp_path):
    done = command("price", *ONE, "--scheduler", "local", env=os.environ | {"JAXPRICER_CACHE": str(tmp_path)})
    # Only a worker prices, so the kernel in the cache is a worker's.
    assert done.returncode == 0 and len(entry_sizes(tmp_path)) == 1
    assert_allclose(table(done)["price"], black_scholes(-1, 100, 100, 1, 0.05, 0, 0.2), rtol=1e-14)


def test_calibrate_then_price_inside_the_quotes(tmp_path):
    chain, fit = EXAMPLES / "synthetic_chain.csv", tmp_path / "fit.json"
    assert command("calibrate", chain, "-o", fit, "--report", tmp_path / "fit.html").returncode == 0
    assert "Smiles" in (tmp_path / "fit.html").read_text()
    priced = table(command("price", chain, "--fit", fit))
    assert priced["price"].is_between(priced["bid"], priced["ask"]).mean() > 0.95
    unfinished = command("calibrate", chain, "--max-steps", 2)
    assert unfinished.returncode == 1 and not json.loads(unfinished.stdout)["converged"]


def test_implied_vol_reports_each_quote(tmp_path):
    price = black_scholes(1, 100, 90, 1, 0.05, 0, 0.3)
    (tmp_path / "quotes.csv").write_text(f"type,strike,maturity,price\ncall,90,1,{price}\ncall,80,1,3\ncall,70,1,130\n")
    done = command("implied-vol", tmp_path / "quotes.csv", "--spot", 100, "--rate", 0.05)
    vols = table(done)
    assert done.returncode == 1 and "too low" in vols["message"][1] and "too high" in vols["message"][2]
    assert_allclose(vols["implied_vol"][0], 0.3, rtol=1e-13)


def test_risk_takes_shocks_with_spaces_commas_or_percents(tmp_path):
    done = command(
        "risk",
        "--spot-shocks",
        "-10%",
        "0.1",
        "--vol-shocks=-0.05,0.05",
        EXAMPLES / "book.csv",
        "--report",
        tmp_path / "risk.html",
    )
    assert done.returncode == 0 and len(table(done)) == 2 * 3 * 3
    assert ">-10%<" in (tmp_path / "risk.html").read_text()


def test_an_interrupt_neither_waits_for_the_compiler_nor_leaves_a_file(tmp_path):
    script = """
import os, signal, threading
from jaxpricer.cli import main
from jaxpricer.compiling import executables
executables.compile_with = lambda *_: (os.kill(os.getpid(), signal.SIGTERM), threading.Event().wait())
main()
"""
    done = python(
        "-c", script, "price", *ONE, "-o", "out.csv", cwd=tmp_path, env=os.environ | {"JAXPRICER_CACHE": "off"}
    )
    assert done.returncode == 143 and not list(tmp_path.iterdir())


def test_a_finished_command_does_not_wait_for_the_optimiser_and_a_log_hears_of_long_work(tmp_path):
    script = """
import threading, time
from jaxpricer.cli import console, main
from jaxpricer.compiling import executables
console._SECONDS_BETWEEN_LINES, compile_with = 0.05, executables.compile_with
executables.compile_with = lambda *given: (time.sleep(0.5), compile_with(*given))[1]
threading.Thread(target=threading.Event().wait, daemon=False).start()
main()
"""
    done = python("-c", script, "price", *ONE, cwd=tmp_path, env=os.environ | {"JAXPRICER_CACHE": "off"})
    assert done.returncode == 0 and len(table(done)) == 1
    assert "pricing: " in done.stderr and "compiling black_scholes" in done.stderr


def test_risk_takes_days_and_basis_points():
    done = command(
        "risk", EXAMPLES / "book.csv", "--day-shocks", "1", "7d", "--rate-shocks", "-25bp", "1%", "--greeks", "theta"
    )
    assert {*table(done)["day_shock"]} == {0, 1, 7} and {*table(done)["rate_shock"]} == {-0.0025, 0, 0.01}


def test_the_cache_is_private_or_unused(tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("JAXPRICER_CACHE", str(tmp_path / "cache"))
    assert cache_folder().stat().st_mode & 0o777 == 0o700
    os.chmod(tmp_path / "cache", 0o777)
    assert cache_folder() is None and "other users can write" in caplog.text
