import datetime as dt
import subprocess
import sys

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from jaxpricer.errors import InputError
from jaxpricer.io.output.atomic import check_writable, write_text_atomically
from jaxpricer.io.output.writers import open_output
from tests.support import EXAMPLES

pytestmark = pytest.mark.quick

FRAME = pl.DataFrame({"id": ["007", "a,b", None], "price": [1 / 3, -1e-300, None]})


def write(path, *frames):
    with open_output(path) as writer:
        for frame in frames:
            writer.write(frame)


@pytest.mark.parametrize("name", ["out.csv", "out[1].PARQUET"])
@pytest.mark.parametrize("chunks", [[FRAME, FRAME.clear(), FRAME.reverse()], [FRAME.clear()]])
def test_chunks_arrive_in_order_at_full_precision(tmp_path, name, chunks):
    path = tmp_path / name
    write(path, *chunks)
    read = pl.read_csv(path, schema=FRAME.schema) if name.endswith("csv") else pl.read_parquet(path.read_bytes())
    assert_frame_equal(read, pl.concat(chunks), check_exact=True)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_an_interrupt_leaves_the_older_file(tmp_path, name):
    path = tmp_path / name
    path.write_text("older")
    with pytest.raises(KeyboardInterrupt), open_output(path) as writer:
        writer.write(FRAME)
        raise KeyboardInterrupt
    assert path.read_text() == "older"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "fit.json"])
def test_running_out_of_room_names_the_cause_and_leaves_the_older_file(tmp_path, name):
    resource = pytest.importorskip("resource")
    path = tmp_path / name
    path.write_text("older")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(InputError, match=r"cannot write .*too large"):
        resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, limits[1]))
        try:
            if name.endswith("json"):
                write_text_atomically(path, "x" * 20_000)
            else:
                write(path, pl.select(price=pl.int_range(20_000).sqrt()))
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert path.read_text() == "older"
    assert list(tmp_path.iterdir()) == [path]


def test_an_unusable_target_is_refused_before_any_work(tmp_path):
    with pytest.raises(InputError, match=r"\.csv or \.parquet"):
        write(tmp_path / "out.xlsx")
    with pytest.raises(InputError, match="does not exist"):
        write(tmp_path / "absent" / "out.csv")
    with pytest.raises(InputError, match="is a folder"):
        check_writable(tmp_path)
    check_writable(tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


def test_replacing_keeps_links_and_permissions(tmp_path):
    target, link = tmp_path / "fit.json", tmp_path / "latest.json"
    target.touch(0o600)
    link.symlink_to(target)
    write_text_atomically(link, "é")
    assert link.is_symlink() and target.read_bytes() == "é".encode()
    assert target.stat().st_mode & 0o777 == 0o600


def test_formulas_stay_text_and_negative_numbers_stay_numbers(capsys):
    formulas, numbers = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\tx", " =A1"], ["-0.7", "-5%", "-0,7", "-1e-3", "+5", "-"]
    write(None, pl.DataFrame({"=name": formulas + numbers}).cast(pl.Categorical))
    read = pl.read_csv(capsys.readouterr().out.encode(), infer_schema=False)
    assert read["'=name"].to_list() == ["'" + cell for cell in formulas] + numbers


def test_nested_columns_fit_in_csv(capsys):
    cells = {"times": [0.25, 0.5], "tag": {"a": 1}, "deep": [[1], [2]], "raw": b"\xff", "wait": dt.timedelta(hours=1)}
    write(None, pl.DataFrame({name: [cell, None] for name, cell in cells.items()}))
    assert capsys.readouterr().out.splitlines()[1:] == ['0.25|0.5,"{""a"":1}","[[1], [2]]",ff,1:00:00', ",,,,"]


def test_chains_are_read_and_files_written_without_jax():
    """A book needs the catalogue of contracts, and so JAX, as soon as it is opened."""
    read = f"jaxpricer.read_quotes({str(EXAMPLES / 'synthetic_chain.csv')!r})"
    code = f"import sys, jaxpricer.io.output.writers; {read}; print('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"
