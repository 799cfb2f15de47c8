"""The compilation cache. A stale kernel is a silently wrong price."""

import errno
import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter, OrderedDict
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from numpy.testing import assert_allclose

import jaxpricer as jp
from jaxpricer.batching.devices import all_groups
from jaxpricer.compiling import executables, keys, source, store
from jaxpricer.compiling.program import Program
from jaxpricer.compiling.recipe import Recipe
from jaxpricer.models.lognormal import Lognormal
from tests.support import BLACK_SCHOLES, MARKET, ROOT, black_scholes, command, python

PUT = jp.European("put", 100.0, 1.0)
EXPECTED = black_scholes(-1, 100, 100, 1, 0.04, 0.01, 0.25)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPRICER_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("JAXPRICER_OPTIMISE", "auto")
    store._warn_once.cache_clear()
    return tmp_path / "cache"


@pytest.fixture
def afresh(folder, monkeypatch):
    """Price as a new process would, with no kernel in memory. It returns the steps that this took."""
    steps = Counter()

    def count(owner, name, step):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: steps.update({step: 1}) or function(*given))

    count(Recipe, "_lower", "traced")
    count(executables, "to_bytes", "compiled")
    count(executables, "from_bytes", "loaded")

    def price(expected=EXPECTED, option=PUT, model=BLACK_SCHOLES):
        steps.clear()
        monkeypatch.setattr(all_groups, "kernels", OrderedDict())
        assert_allclose(jp.price(option, model, MARKET), expected, rtol=1e-10)
        return set(steps)

    return price


def test_a_stored_kernel_needs_neither_tracing_nor_compiling_and_no_setting_changes(afresh):
    settings, environment = dict(jax.config.values), dict(os.environ)
    assert afresh() == {"traced", "compiled"}
    assert afresh() == {"loaded"}
    assert jax.config.values == settings and os.environ == environment


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(jax, "__version__", "0.99.0"),
        lambda patch: patch.setattr("jaxlib.__version__", "0.99.0"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
        lambda patch: patch.setitem(executables.QUICK, "xla_cpu_prefer_vector_width", 256),
        lambda patch: patch.setattr(keys, "processor", lambda: "one without AVX"),
        lambda patch: patch.setattr(source, "_AT_IMPORT", "the source before an edit"),
    ],
    ids=["jax", "jaxlib", "flags", "options", "processor", "source edited while running"],
)
def test_an_entry_does_not_serve_after_a_change(afresh, monkeypatch, change):
    afresh()
    change(monkeypatch)
    assert afresh() == {"traced", "compiled"}


def test_an_entry_does_not_serve_under_other_jax_settings(afresh):
    afresh()
    with jax.default_matmul_precision("highest"):
        assert afresh() == {"traced", "compiled"}


def test_the_processor_is_known_by_its_instructions_and_not_its_clock(monkeypatch):
    def read(flags, megahertz):
        monkeypatch.setattr("pathlib.Path.read_text", lambda _: f"flags\t: {flags}\ncpu MHz\t: {megahertz}\n")
        return keys.processor.__wrapped__()

    assert read("sse2 avx2", 2000) == read("sse2 avx2", 3000) != read("sse2", 2000)


def test_a_user_s_model_is_known_by_all_that_it_computes(afresh):
    def redefined(scale):
        # JAX 0.12 leaves a constant this large out of a program's text.
        table = np.full(5000, scale)

        class Scaled(Lognormal):
            name: ClassVar[str] = "scaled"

            def total_variance(self, maturity):
                return (jnp.asarray(table).mean() * self.vol) ** 2 * maturity

        # Its name, its source and its bytecode are the same each time.
        return {"model": Scaled(vol=0.25), "expected": black_scholes(-1, 100, 100, 1, 0.04, 0.01, 0.25 * scale)}

    assert "compiled" in afresh(**redefined(1.0))
    assert "compiled" in afresh(**redefined(2.0))
    assert afresh(**redefined(2.0)) == {"traced", "loaded"}


def test_a_patched_model_of_the_package_counts_as_the_user_s(monkeypatch):
    assert source.is_own((jp.Heston, jp.Bates, jp.Merton, jp.BlackScholes, jp.Grid()))
    monkeypatch.setattr(Lognormal, "total_variance", lambda self, maturity: maturity)
    assert not source.is_own(jp.Merton) and source.is_own(jp.Heston)


def test_edited_source_gives_the_new_price(folder, tmp_path):
    shutil.copytree(ROOT / "jaxpricer", tmp_path / "jaxpricer", ignore=shutil.ignore_patterns("__pycache__"))
    script = """
import jaxpricer as jp
print(jp.price(jp.European("put", 100.0, 1.0), jp.BlackScholes(0.25), jp.Market(100.0, 0.04, 0.01)))
"""
    assert_allclose(float(python("-B", "-c", script, cwd=tmp_path).stdout), EXPECTED)
    formula = tmp_path / "jaxpricer" / "engines" / "analytic" / "black.py"
    formula.write_text(formula.read_text().replace(".vol * jnp.sqrt", ".vol * 2 * jnp.sqrt"))
    edited = float(python("-B", "-c", script, cwd=tmp_path).stdout)
    assert_allclose(edited, black_scholes(-1, 100, 100, 1, 0.04, 0.01, 0.5))
    assert len(store.entry_sizes(folder)) == 2


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        lambda path: path.write_bytes(path.read_bytes()[:2000] + b"?" + path.read_bytes()[2001:]),
        lambda path: store.write(path.parent, path.stem, b"whole, but no kernel", 10**9),
        lambda path: path.chmod(0o666),
    ],
    ids=["empty", "truncated", "one byte", "unloadable", "open to others"],
)
def test_a_damaged_entry_is_replaced(afresh, folder, damage):
    afresh()
    damage(*folder.glob("*.kernel"))
    assert "compiled" in afresh()
    assert afresh() == {"loaded"}


def test_an_entry_under_another_s_name_does_not_serve(folder):
    store.write(store.cache_folder(), "one", b"kernel", 10**9)
    shutil.copy(folder / "one.kernel", folder / "other.kernel")
    assert (store.read(folder, "one"), store.read(folder, "other")) == (b"kernel", None)


def test_processes_may_race(folder):
    script = """
import sys
from jaxpricer.compiling import store
folder, contents = store.cache_folder(), [bytes([n]) * 300_000 for n in range(4)]
for turn in range(100):
    store.write(folder, "shared", contents[int(sys.argv[1])], 10**6)
    assert store.read(folder, "shared") in contents
"""
    racers = [subprocess.Popen([sys.executable, "-c", script, str(n)]) for n in range(4)]
    assert [racer.wait(60) for racer in racers] == [0] * 4
    assert [path.name for path in folder.iterdir()] == ["shared.kernel"]


def test_a_home_where_nothing_can_be_made_only_loses_the_cache(afresh, tmp_path, monkeypatch, caplog):
    for name in ("JAXPRICER_CACHE", "JAX_COMPILATION_CACHE_DIR", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    (tmp_path / "home").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    assert afresh() == afresh() == {"traced"}
    assert caplog.text.count("running without a compilation cache") == 1


def test_a_read_only_cache_still_serves(afresh, monkeypatch, caplog):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    afresh()
    monkeypatch.setattr(tempfile, "mkstemp", refuse)
    monkeypatch.setattr(os, "utime", refuse)
    assert afresh() == {"loaded"}
    assert "compiled" in afresh(option=jp.European("put", [100.0, 100.0], 1.0)) and "Read-only" in caplog.text


def test_off_stores_nothing(afresh, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPRICER_CACHE", "off")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    assert afresh() == afresh() == {"traced"} and not list(tmp_path.iterdir())


def test_the_size_is_bounded_by_dropping_what_was_used_longest_ago(folder, monkeypatch):
    monkeypatch.setenv("JAXPRICER_CACHE_MB", "0.0035")
    (store.cache_folder() / "notes.txt").write_bytes(bytes(10_000))
    (folder / "killed.kernel-part").touch()
    for key in "abc":
        store.write(folder, key, bytes(1000), store.size_limit())
    for age, name in enumerate(("a.kernel", "b.kernel", "c.kernel", "notes.txt", "killed.kernel-part")):
        os.utime(folder / name, (age, age))
    store.read(folder, "a")
    store.write(folder, "d", bytes(1000), store.size_limit())
    assert sorted(path.name for path in folder.iterdir()) == ["a.kernel", "c.kernel", "d.kernel", "notes.txt"]
    monkeypatch.setenv("JAXPRICER_CACHE_MB", "lots")
    with pytest.raises(jp.InputError, match=r"JAXPRICER_CACHE_MB .* 'lots'"):
        store.size_limit()


def test_entries_are_private_and_info_shows_them(afresh, folder):
    afresh()
    assert [path.stat().st_mode & 0o777 for path in (folder, *folder.iterdir())] == [0o700, 0o600]
    shown = command("info").stdout
    assert str(folder) in shown and f"{sum(store.entry_sizes(folder)) / 1e6:.1f} MB in 1 kernel" in shown


def test_a_new_process_runs_stored_kernels_that_sort_and_use_lapack():
    option = jp.Bermudan("put", 100.0, 1.0, [0.5])
    script = """
import jaxpricer as jp
from jaxpricer.compiling.recipe import Recipe
Recipe.trace = None
print(jp.price(jp.Bermudan("put", 100.0, 1.0, [0.5]), jp.BlackScholes(0.25), jp.Market(100.0, 0.04, 0.01)))
"""
    here = np.asarray(jp.price(option, BLACK_SCHOLES, MARKET))
    assert_allclose(float(python("-c", script).stdout), here, rtol=1e-11)


def test_a_kernel_that_takes_and_gives_a_model_is_stored(folder, monkeypatch):
    def doubled():
        return Program(lambda model: jax.tree.map(lambda leaf: 2 * leaf, model), 0, lambda: "double")(BLACK_SCHOLES)

    doubled()
    monkeypatch.setattr(Recipe, "trace", None)
    found = doubled()
    assert found.vol == 0.5 and jax.tree.structure(found) == jax.tree.structure(BLACK_SCHOLES)


@pytest.fixture
def jax_s_own_cache(tmp_path):
    settings = {"jax_compilation_cache_dir": str(tmp_path / "jax"), "jax_persistent_cache_min_compile_time_secs": 0}
    previous = {name: getattr(jax.config, name) for name in settings}

    def use(values):
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()

    use(settings)
    yield tmp_path / "jax"
    use(previous)


def test_jax_s_own_cache_does_not_spoil_an_entry(afresh, folder, jax_s_own_cache):
    """Code that came out of it and was saved again would load, and then fail to run."""
    for _ in range(2):
        shutil.rmtree(folder, ignore_errors=True)
        afresh()
    assert list(jax_s_own_cache.glob("jit_all_groups*"))
    assert afresh() == {"loaded"}
