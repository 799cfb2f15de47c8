"""What gets compiled, how well, and at what cost to the process around it."""

import dataclasses
import io
import os
import sys
import threading
import time
from collections import OrderedDict
from concurrent.futures import Future, ThreadPoolExecutor
from types import SimpleNamespace

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.stats import poisson
from threadpoolctl import threadpool_info, threadpool_limits

import jaxpricer as jp
from jaxpricer.batching import derivatives
from jaxpricer.batching.devices import all_groups
from jaxpricer.compiling import executables, kernel, notice, program, threads
from jaxpricer.compiling.program import Program
from tests.support import BATES, BLACK_SCHOLES, HESTON, MARKET, black_scholes, python

PUT = jp.European("put", 100.0, 1.0)


@pytest.fixture
def kernels_used(monkeypatch):
    """A function from a call to the kernels that it used."""
    used, find = set(), all_groups.kernel
    monkeypatch.setattr(all_groups, "kernel", lambda *given, **more: used.add(one := find(*given, **more)) or one)

    def during(function, *arguments, **options):
        used.clear()
        function(*arguments, **options)
        return set(used)

    return during


@pytest.fixture
def nothing_compiled(monkeypatch, tmp_path):
    monkeypatch.setenv("JAXPRICER_CACHE", str(tmp_path))
    monkeypatch.delenv("JAXPRICER_OPTIMISE", raising=False)
    monkeypatch.setattr(all_groups, "kernels", OrderedDict())


def optimised():
    return [one.ready.result().optimised for one in all_groups.kernels.values()]


def test_the_number_of_dates_brings_no_new_kernel(kernels_used):
    def bermudan(count):
        option = jp.Bermudan("put", 100.0, 1.0, np.arange(1, count + 1) / count)
        return kernels_used(jp.price, option, BLACK_SCHOLES, MARKET)

    def dividends(count):
        market = dataclasses.replace(MARKET, dividends=[((n + 0.5) / count, 2 / count) for n in range(count)])
        return kernels_used(jp.price, PUT, BLACK_SCHOLES, market)

    assert bermudan(1) == bermudan(5) == bermudan(52) and dividends(1) == dividends(24)


def test_a_list_of_dates_longer_than_the_padding_is_priced_whole():
    times = np.arange(1, 71) / 71
    few, many = (
        jp.price(PUT, jp.BlackScholes(0.0), jp.Market(100.0, dividends=[(time, 0.1) for time in times[:count]]))
        for count in (3, 70)
    )
    assert_allclose([few, many], [0.3, 7.0], atol=1e-12)


def test_a_knock_in_uses_the_kernels_of_the_knock_out_and_the_vanilla(kernels_used):
    knock_in, knock_out = (jp.Barrier("put", 100.0, 1.0, upper=125.0, knock=knock) for knock in ("in", "out"))
    found = [kernels_used(jp.price, option, HESTON, MARKET) for option in (knock_in, knock_out, PUT)]
    assert found[0] == found[1] | found[2] and len(found[0]) == 2


@pytest.mark.parametrize("option", [jp.American("put", 100.0, 1.0), jp.Barrier("put", 100.0, 1.0, 80.0)], ids=type)
def test_a_greeks_kernel_holds_the_solver_once(option, monkeypatch):
    def first_program(function, **options):
        def stop(kernel, large):
            raise InterruptedError(kernel._recipe._lower(optimised=False).text)

        monkeypatch.setattr(kernel.Kernel, "prepare", stop)
        with pytest.raises(InterruptedError) as stopped:
            function(option, BLACK_SCHOLES, MARKET, engine="spectral", **options)
        return str(stopped.value)

    # Each solver places its grid once, by sorting.
    assert first_program(jp.price).count("call @sort") == first_program(jp.greeks).count("call @sort") > 0
    # For these, no derivative goes through the solver at all.
    monkeypatch.delattr(derivatives, "_solve_along")
    assert first_program(jp.greeks, only="delta,gamma,theta")


def test_another_mix_of_kinds_does_not_retrace():
    traces = []
    price = jax.jit(lambda option: traces.append(option) or jp.price(option, BLACK_SCHOLES, MARKET))
    for kinds, signs in ((["call", "put", "put"], [1, -1, -1]), (["put", "put", "call"], [-1, -1, 1])):
        expected = black_scholes(np.array(signs), 100, 100, 1, 0.04, 0.01, 0.25)
        assert_allclose(price(jp.European(np.array(kinds), 100.0, 1.0)), expected, rtol=1e-13)
    assert len(traces) == 1


def test_traced_kinds_are_never_misread():
    def signed_strikes(option):
        return (np.where(np.asarray(option.kind) == "call", 1.0, -1.0) * option.strike).sum()

    option = jp.European(["call", "put"], [90.0, 110.0], 1.0)
    assert jax.grad(signed_strikes)(option).strike.tolist() == [1, -1]
    for read in (signed_strikes, lambda option: option.kind == ("call", "put"), lambda option: option.kind[0]):
        with pytest.raises(jp.InputError, match="has no words under jit"):
            jax.jit(read)(option)


@pytest.mark.parametrize("kinds", [["call", "Put"], ["call", None], [["call"], ["put", "put"]], [1, -1]], ids=str)
def test_a_bad_list_of_kinds_is_named(kinds):
    with pytest.raises(jp.InputError, match="kind must be"):
        jp.European(kinds, 100.0, 1.0)


def test_a_few_rows_get_quick_code_and_many_get_optimised_code(nothing_compiled):
    for count in (10, 20_000):
        jp.price(jp.European("put", np.linspace(80, 120, count), 1.0), BLACK_SCHOLES, MARKET)
    assert optimised() == [False, True]


def test_repeated_work_is_optimised_meanwhile_and_the_next_process_starts_with_that(nothing_compiled, monkeypatch):
    monkeypatch.setattr(kernel, "_REPEATED_SECONDS", 0.0)
    prices = [jp.price(PUT, BLACK_SCHOLES, MARKET) for _ in range(kernel._REPEATED_CALLS)]
    (used,) = all_groups.kernels.values()
    used.optimiser.join()
    assert optimised() == [True]
    all_groups.kernels.clear()
    prices.append(jp.price(PUT, BLACK_SCHOLES, MARKET))
    assert optimised() == [True]
    assert_allclose(prices, black_scholes(-1, 100, 100, 1, 0.04, 0.01, 0.25), rtol=1e-13)


def test_quick_and_optimised_code_agree(nothing_compiled, monkeypatch):
    option, found = jp.European("put", [50.0, 100.0, 200.0], [[0.02], [5.0]]), []
    for policy in ("never", "always"):
        monkeypatch.setenv("JAXPRICER_OPTIMISE", policy)
        all_groups.kernels.clear()
        found.append(jax.tree.leaves(jp.greeks(option, BATES, MARKET)))
        assert set(optimised()) == {policy == "always"}
    assert_allclose(*found, rtol=1e-9, atol=1e-9)


def test_optimised_code_is_right_in_every_lane_of_a_wide_vector(tmp_path):
    program = """
import jaxpricer as jp, numpy as np
options, model = jp.European("put", 90.0, np.linspace(0.05, 2, 16)), jp.Merton(0.2, 0.5, -0.1, 0.15)
print(*np.asarray(jp.price(options, model, jp.Market(100.0, 0.03), engine="fourier")))
"""
    settings = {"XLA_FLAGS": "", "JAXPRICER_OPTIMISE": "always", "JAXPRICER_CACHE": str(tmp_path)}
    prices = np.array(python("-c", program, env=os.environ | settings).stdout.split(), float)
    times, jumps = np.linspace(0.05, 2, 16), np.arange(30)[:, None]
    drift = 0.5 * np.expm1(-0.1 + 0.15**2 / 2) - jumps * (-0.1 + 0.15**2 / 2) / times
    given_jumps = black_scholes(-1, 100, 90, times, 0.03, drift, np.sqrt(0.04 + jumps * 0.15**2 / times))
    assert_allclose(prices, (poisson.pmf(jumps, 0.5 * times) * given_jumps).sum(0), atol=1e-7)


def test_an_option_that_xla_does_not_know_is_left_out_before_the_program_is_sent():
    lowered, sent = jax.jit(jax.numpy.negative).lower(1.0), []
    watched = SimpleNamespace(compile=lambda options: sent.append(options) or lowered.compile(options))
    known = {"xla_backend_optimization_level": 0}
    assert executables.compile_with(watched, {"xla_cpu_long_gone": True} | known)(2.0) == -2
    assert sent == [known]


def test_a_failed_compilation_is_raised_and_tried_again(nothing_compiled, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(executables, "compile_with", lambda *_: 1 / 0)
        jp.price(PUT, BLACK_SCHOLES, MARKET)
    assert jp.price(PUT, BLACK_SCHOLES, MARKET) > 0


def test_a_book_s_kernels_compile_side_by_side(nothing_compiled, monkeypatch):
    if len(os.sched_getaffinity(0)) < 2:
        pytest.skip("there is one core")
    both, compile_with = threading.Barrier(2, timeout=60), executables.compile_with

    def meet(*arguments):
        both.wait()
        monkeypatch.setattr(executables, "compile_with", compile_with)
        both.wait()
        return compile_with(*arguments)

    monkeypatch.setattr(executables, "compile_with", meet)
    book = pl.DataFrame({"style": ["european", "perpetual"]})
    priced = jp.price_book(book, type="put", strike=100, maturity=1, spot=100, rate=0.04, vol=0.25)
    assert priced["status"].to_list() == ["ok", "ok"]


def test_queued_calls_do_not_wait_for_a_better_kernel_that_is_queued_behind_them(nothing_compiled, monkeypatch):
    jp.price(PUT, BLACK_SCHOLES, MARKET)
    (quick,) = all_groups.kernels.values()
    arguments = [np.ones(leaf.shape) for leaf in quick._recipe._shapes]
    monkeypatch.setattr(threads, "submit", lambda _: Future())
    quick.prepare(large=True)
    call = threading.Thread(target=quick, args=arguments, daemon=True)
    call.start()
    call.join(30)
    assert not call.is_alive() and not quick.ready.done()


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_told_what_is_compiling(nothing_compiled, monkeypatch, terminal):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(notice, "_PATIENCE_SECONDS", 0.0)

    def slow(x):
        for _ in range(200 if terminal else 3):
            time.sleep(0.1 * (not screen.getvalue()))
        return -x

    assert Program(slow, static=0, title=lambda: "a slow kernel")(1.0) == -1
    if terminal:
        *_, told, _, cleared, _ = screen.getvalue().split("\r")
        assert told.strip() == "jaxpricer: compiling a slow kernel" and cleared.isspace()
    else:
        assert not screen.getvalue()


def test_concurrent_calls_agree_and_give_blas_its_threads_back():
    def price(strike):
        return jp.price(jp.European("put", strike, 1.0), BLACK_SCHOLES, MARKET, engine="spectral")

    strikes = np.linspace(80, 120, 40)
    price(100.0)
    with threadpool_limits(2, user_api="blas"), ThreadPoolExecutor(8) as pool:
        before = threadpool_info()
        found = list(pool.map(price, strikes))
        assert threadpool_info() == before and 2 in [library["num_threads"] for library in before]
    assert_allclose(found, black_scholes(-1, 100, strikes, 1, 0.04, 0.01, 0.25), atol=1e-6)


def test_one_thread_may_limit_blas_and_another_put_it_back():
    def counts():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    jp.price(jp.European("put", 100.0, 1.0), BLACK_SCHOLES, MARKET, engine="spectral")
    with ThreadPoolExecutor(1) as passing:
        original = passing.submit(threadpool_limits, 2, user_api="blas").result()
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        for first, last in ((one, other), (other, one)):
            limit = threads.one_blas_thread()
            first.submit(limit.__enter__).result()
            assert counts() == {1}
            last.submit(limit.__exit__, None, None, None).result()
            assert counts() == {2}
        one.submit(original.restore_original_limits).result()


def test_the_default_device_is_used_and_a_thread_may_outlive_the_main_one():
    script = """
import threading, jax, numpy as np, jaxpricer as jp
from jaxpricer.batching.devices import all_groups
jax.config.update("jax_enable_x64", True)

def price(count):
    return jp.price(jp.European("put", np.full(count, 100.0), 1.0), jp.BlackScholes(0.25), jp.Market(100.0, 0.04, 0.01))

def late():
    threading.main_thread().join()
    print(price(3)[0], price(40_000)[-1])

with jax.default_device(jax.devices()[1]):
    found = price(40_000)
code = [kernel.ready.result().call for kernel in all_groups.kernels.values()]
print(found.device.id, *(device.id for one in code for device in one.output_shardings[0].device_set), found[-1])
threading.Thread(target=late).start()
"""
    done = python("-c", script, env=os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"})
    expected = black_scholes(-1, 100, 100, 1, 0.04, 0.01, 0.25)
    assert not done.stderr
    assert_allclose([float(word) for word in done.stdout.split()], [1, 1, expected, expected, expected], rtol=1e-13)


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_old_kernels_make_room_before_the_memory_maps_run_out(monkeypatch):
    sines = Program(lambda values: jax.numpy.sin(values).cumsum(), 0, lambda: "sines")
    sines(np.ones(1))
    monkeypatch.setattr(program, "_MOST_MAPS", program._maps_in_use() - 1000)
    for count in range(2, 8):
        assert_allclose(sines(np.ones(count))[-1], count * np.sin(1))
    assert len(sines.kernels) == 2
