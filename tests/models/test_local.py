"""Pricing under a local vol or a leverage, from a given grid."""

import dataclasses
import datetime as dt
import io

import equinox as eqx
import jax
import numpy as np
import polars as pl
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy.stats import ncx2

import jaxpricer as jp
from jaxpricer.calibration.quotes.forward_curve import ForwardCurve
from jaxpricer.portfolio.books.opening import open_book
from jaxpricer.portfolio.risk import quotes
from tests.monte_carlo import leverage_of, mean_and_error, simulate_local
from tests.support import BLACK_SCHOLES, HESTON, MARKET, VARIANCE, black_scholes, command, count_groups, parts_of, slope

slow = pytest.mark.slow

# Grids of one width share their kernels.
TIMES, SPOTS = np.array([0.25, 0.6, 1.5]), np.array([50.0, 70.0, 85.0, 100.0, 115.0, 140.0, 200.0])
_X = np.log(SPOTS / 100)
VOLS = np.array([0.2 * np.exp(-0.6 * _X) + 0.1 * _X**2, 0.23 * np.exp(-0.45 * _X), 0.21 * np.exp(-0.3 * _X)])
LOCAL = jp.LocalVol(times=TIMES, spots=SPOTS, vols=VOLS)
MIXED = jp.HestonSLV(**VARIANCE, times=TIMES, spots=SPOTS, leverage=(VOLS / 0.2) ** 0.7)
FLAT = jp.LocalVol(times=TIMES, spots=SPOTS, vols=0 * VOLS + BLACK_SCHOLES.vol)
UNLEVERED = jp.HestonSLV(**VARIANCE, times=TIMES, spots=SPOTS, leverage=0 * VOLS + 1)
BOTH = pytest.mark.parametrize("model", [LOCAL, MIXED], ids=lambda model: model.name)

VANILLAS = jp.European(["put", "call", "put", "call"], [80.0, 100.0, 101.0, 130.0], [1.0, 0.6, 0.02, 2.0])
QUARTERS = np.array([0.25, 0.5, 0.75, 1.0])
BARRIER = {"kind": "put", "strike": 100.0, "maturity": 1.0, "lower": 80.0, "rebate": 2.0}
NOTE = {"strike": 100.0, "autocall_level": 1.0, "coupon": 0.02, "coupon_level": 0.8, "protection_level": 0.7}
GREEKS = ("delta", "gamma", "vega", "theta", "rho", "vanna", "volga", "dividend_rho", "d_maturity")


def fit_of(model, **others):
    """With one expiry, its market is `MARKET`."""
    forwards = ForwardCurve(100.0, np.ones(1), 100 * np.exp([0.03]), np.exp([-0.04]))
    return jp.Fit(model=model, curve=forwards, rmse_vol=0.0, quotes_used=0, converged=True, **others)


def book_of(*rows):
    return pl.DataFrame([{"type": "put", "strike": 95.0, "maturity": 1.0} | row for row in rows])


def put(model, spot=100.0):
    return jp.price(jp.European("put", 95.0, 1.0), model, dataclasses.replace(MARKET, spot=spot))


# Prices


def test_a_flat_local_vol_is_black_scholes():
    found, expected = (jp.greeks(VANILLAS, model, MARKET) for model in (FLAT, BLACK_SCHOLES))
    assert_allclose(found.price, expected.price, atol=1e-5)
    for name in GREEKS:
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-3, atol=1e-5, err_msg=name)


def test_a_cev_local_vol_gives_schroders_formula():
    power, spots = 0.6, np.geomspace(1.0, 2000.0, len(SPOTS))
    model = jp.LocalVol(times=[1.0], spots=spots, vols=[0.25 * (spots / 100) ** (power - 1)])
    strike, maturity = np.array([70.0, 90.0, 100.0, 125.0]), np.array([[0.1], [1.0], [2.0]])
    rate, carry, bend = MARKET.rate, MARKET.rate - MARKET.dividend_yield, 1 - power
    clock = (0.25 * 100**bend) ** 2 * -np.expm1(-2 * carry * bend * maturity) / (2 * carry * bend) * bend**2
    start, end = 100 ** (2 * bend) / clock, (strike * np.exp(-carry * maturity)) ** (2 * bend) / clock
    in_stock, in_cash = ncx2.sf(end, 2 + 1 / bend, start), ncx2.cdf(start, 1 / bend, end)
    expected = np.exp(-rate * maturity) * (100 * np.exp(carry * maturity) * in_stock - strike * in_cash)
    assert_allclose(jp.price(jp.European("call", strike, maturity), model, MARKET), expected, atol=1e-5)


def test_a_leverage_of_one_is_heston():
    assert_allclose(jp.price(VANILLAS, UNLEVERED, MARKET), jp.price(VANILLAS, HESTON, MARKET), atol=5e-4)


def test_a_surface_is_read_as_the_manual_says():
    spots = np.geomspace(10.0, 900.0, 40)
    for time in (0.1, 0.25, 0.3, 9.0):
        assert_allclose(LOCAL.sample(time, spots), leverage_of(LOCAL)(time, np.log(spots)), rtol=1e-5)


def against_simulation(model, paths, steps_a_year, with_note):
    *_, (spots, alive, rebates) = seen = list(simulate_local(model, MARKET, paths, steps_a_year, QUARTERS, 0, 80.0))
    discounts, payoff = np.exp(-MARKET.rate * QUARTERS), np.maximum(100 - spots, 0)
    simulated = [
        (jp.Barrier(**BARRIER), discounts[-1] * alive * payoff + 2 * rebates),
        (jp.Barrier(**BARRIER, knock="in"), discounts[-1] * ((1 - alive) * payoff + 2 * alive)),
    ]
    if with_note:
        lives, paid = np.ones(paths), np.zeros(paths)
        for discount, (observed, *_) in zip(discounts, seen, strict=True):
            paid += discount * lives * (0.02 * (observed >= 80) + (observed >= 100))
            lives *= observed < 100
        paid += discounts[-1] * lives * np.where(spots >= 70, 1.0, spots / 100)
        simulated.append((jp.Autocall(maturity=1.0, observation_times=QUARTERS, **NOTE), paid))
    for option, values in simulated:
        found, (mean, error) = jp.evaluate(option, model, MARKET), mean_and_error(values)
        print(model.name, type(option).__name__, found.price, found.error_estimate, mean, error)
        assert found.accurate and abs(found.price - mean) < 3.5 * error


@pytest.mark.long
@BOTH
def test_barriers_agree_with_monte_carlo(model):
    against_simulation(model, 60_000, 200, with_note=False)


@slow
@BOTH
def test_barriers_and_autocalls_agree_with_a_long_monte_carlo(model):
    against_simulation(model, 400_000, 600, with_note=True)


@pytest.mark.long
def test_a_knock_in_has_the_error_estimates_of_both_its_sides():
    terms = BARRIER | {"rebate": 0.0}
    sides = (jp.Barrier(**terms, knock="in"), jp.Barrier(**terms), jp.European("put", 100.0, 1.0))
    inside, outside, plain = (jp.evaluate(option, LOCAL, MARKET, engine="spectral") for option in sides)
    assert_allclose(inside.price, plain.price - outside.price, atol=1e-12)
    assert_allclose(inside.error_estimate, plain.error_estimate + outside.error_estimate, rtol=1e-3)


@BOTH
def test_what_cannot_be_priced_is_refused(model):
    for engine in ("analytic", "fourier", "integral", "lattice"):
        for option in (VANILLAS, jp.American("put", 100.0, 1.0), jp.Digital("call", 100.0, 1.0)):
            with pytest.raises(jp.InputError, match=f"the {engine} engine prices only"):
                jp.price(option, model, MARKET, engine=engine)
    with pytest.raises(jp.InputError, match="the forward engine prices only"):
        jp.price(jp.Barrier(**BARRIER), model, MARKET, engine="forward")
    with pytest.raises(jp.InputError, match=f"perpetual options are not priced under the {model.name}"):
        jp.price(jp.Perpetual("put", 100.0), model, MARKET)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": TIMES[::-1]}, "times must each be later"),
        ({"spots": SPOTS[::-1]}, "spots must each be above"),
        ({"vols": -VOLS}, "vols must be positive"),
        ({"vols": VOLS[:2]}, "a row for each"),
        ({"spots": SPOTS[1:]}, "one for each column"),
    ],
)
def test_a_bad_grid_is_refused(change, message):
    with pytest.raises(jp.InputError, match=message):
        dataclasses.replace(LOCAL, **change)


def contract(name, age=0.0):
    """Each kind, once some time has passed."""
    maturity, dates = 1 - age, QUARTERS[:-1] - age
    return {
        "european": lambda: jp.European("put", np.array([90.0, 101.0]), np.array([1.0, 0.1]) - age),
        "knock_in": lambda: jp.Barrier(**BARRIER | {"maturity": maturity}, knock="in", monitoring_times=dates),
        "american": lambda: jp.American("put", 105.0, maturity),
        "bermudan": lambda: jp.Bermudan("put", 105.0, maturity, exercise_times=dates),
        "digital": lambda: jp.Digital("call", 103.0, maturity, payout=100.0),
        "touch": lambda: jp.OneTouch(maturity, lower=85.0, upper=125.0, payout=100.0, paid_at="expiry"),
        "autocall": lambda: jp.Autocall(maturity=maturity, observation_times=dates, payout=100.0, **NOTE),
    }[name]()


def curved_market(name, spot=101.0, age=0.0, rate=0.0):
    """With cash dividends where there is exercise."""
    paid = [(0.35 - age, 1.5), (0.85 - age, 1.5)] if name in ("american", "bermudan") else None
    rates = jp.Curve(np.array([0.3, 0.8, 2.0]) - age, np.array([0.03, 0.04, 0.05]) + rate)
    return jp.Market(spot, rates, 0.01, paid)


@slow
@pytest.mark.parametrize("name", ["knock_in", "american", "bermudan", "digital", "touch", "autocall"])
@pytest.mark.parametrize(("model", "plain"), [(FLAT, BLACK_SCHOLES), (UNLEVERED, HESTON)], ids=["flat", "unlevered"])
def test_a_level_grid_gives_the_plain_models_price(model, plain, name):
    found, expected = (jp.evaluate(contract(name), one, curved_market(name)) for one in (model, plain))
    print(model.name, name, found.price - expected.price, found.error_estimate, expected.error_estimate)
    assert found.accurate and abs(found.price - expected.price) < (3e-3 if plain is HESTON else 1e-3)


@slow
@BOTH
@pytest.mark.parametrize("name", ["european", "knock_in", "american", "autocall"])
def test_greeks_agree_with_bumps(model, name):
    def price(spot=101.0, vol=0.0, age=0.0, rate=0.0):
        moved = {"v0": (0.2 + vol) ** 2} if model.stochastic_variance else {"shift": vol}
        later = dataclasses.replace(model, times=TIMES - age, **moved)
        return jp.price(contract(name, age), later, curved_market(name, spot, age, rate))

    found = jp.greeks(contract(name), model, curved_market(name), only="delta,gamma,vega,theta,rho")
    bumped = {
        "delta": (price(101.1) - price(100.9)) / 0.2,
        "gamma": (price(101.2) + price(100.8) - 2 * found.price) / 0.04,
        "vega": (price(vol=1e-3) - price(vol=-1e-3)) / 2e-3,
        "theta": (price(age=5e-4) - price(age=-5e-4)) / 1e-3,
        "rho": (price(rate=1e-3) - price(rate=-1e-3)) / 2e-3,
    }
    for greek, expected in bumped.items():
        assert_allclose(getattr(found, greek), expected, rtol=2e-2 if greek == "gamma" else 3e-3, err_msg=greek)


@pytest.mark.long
def test_the_gamma_of_an_option_about_to_expire_is_hestons():
    option = jp.European("put", 100.0, [1e-4, 1e-3, 1 / 365])
    found, expected = (jp.greeks(option, model, MARKET, only="gamma").gamma for model in (UNLEVERED, HESTON))
    assert_allclose(found, expected, rtol=1e-3)


@slow
@BOTH
def test_the_two_engines_agree_on_greeks_beside_a_short_expiry(model):
    option = jp.European("put", [100.0, 100.0, 90.0], [1e-4, 0.5, 2.0])
    forward, backward = (
        jp.greeks(option, model, MARKET, engine=engine, only="delta,gamma,theta") for engine in ("forward", "spectral")
    )
    for name in ("price", "delta", "gamma", "theta"):
        assert_allclose(getattr(forward, name), getattr(backward, name), rtol=3e-3, err_msg=name)


@slow
@BOTH
def test_transforms_agree_with_plain_calls(model):
    option = jp.European("put", [90.0, 100.0, 110.0], [1.0, 0.5, 0.0])
    assert_allclose(jax.jit(jp.price)(option, model, MARKET), jp.price(option, model, MARKET), atol=1e-4)
    table = getattr(model, model.table_name)
    direction = np.random.default_rng(0).normal(size=table.shape) * table

    def moved(step):
        return eqx.tree_at(lambda one: getattr(one, model.table_name), model, table + step * direction)

    gradient = jax.jit(jax.grad(lambda one, option: jp.price(option, one, MARKET).sum()))(model, option)
    expected = slope(lambda step: jp.price(option, moved(step), MARKET).sum(), 0.0, 1e-3)
    assert_allclose((getattr(gradient, model.table_name) * direction).sum(), expected, rtol=1e-3)
    mapped = jax.vmap(lambda step: put(moved(step)))(np.array([0.0, 0.01, 100.0]))
    assert_allclose(mapped, [put(model), put(moved(0.01)), np.nan], atol=1e-4)


@slow
@BOTH
def test_the_whole_solution_is_the_price_at_each_spot(model):
    option, spots = jp.Barrier(**BARRIER), np.array([85.0, 100.0, 140.0])
    found = jp.solve(option, model, MARKET, spots=spots, variances=[0.04])
    assert_allclose(found.variances, [0.04])
    assert_allclose(found.prices[:, 0], jp.price(option, model, dataclasses.replace(MARKET, spot=spots)), atol=1e-3)


@slow
def test_a_later_exercise_boundary_is_that_of_the_rows_still_to_come():
    model = dataclasses.replace(FLAT, vols=np.array([[0.6], [0.4], [0.25]]) + 0 * VOLS)
    found, expected = (
        jp.exercise_boundary(jp.American("put", 100.0, 1.5), one, MARKET, times=[0.6, 1.2])
        for one in (model, BLACK_SCHOLES)
    )
    assert_allclose(found.boundary, expected.boundary, rtol=2e-3)
    assert_allclose(found.variances, [0.36])


# Books


def test_each_row_takes_the_grid_of_its_own_fit():
    heston = {f"heston_{name}": value for name, value in VARIANCE.items()}
    rows = [
        ({"underlying": "A"}, put(LOCAL)),
        ({"underlying": "A", "local_vol_shift": -0.02}, put(dataclasses.replace(LOCAL, shift=-0.02))),
        ({"underlying": "A", "vol": 0.25}, put(BLACK_SCHOLES)),
        ({"underlying": "A", "maturity": 0.0, "strike": 103.0}, 3.0),
        ({"underlying": "B"}, black_scholes(-1, 100.0, 95.0, 1.0, 0.04, 0.01, 0.25)),
        ({"underlying": "C"}, put(MIXED)),
        ({"underlying": "C", "heston_v0": 0.09}, put(dataclasses.replace(MIXED, v0=0.09))),
        ({"underlying": "C"} | heston, put(HESTON)),
        ({"underlying": "A", "strike": -1.0}, "strike must be positive"),
        ({"underlying": "A", "style": "perpetual", "maturity": None}, "perpetual options are not priced"),
        ({"underlying": "A", "model": "heston_slv"} | heston, "no heston_slv fit applies"),
        ({"underlying": "D", "spot": 100.0, "model": "local_vol"}, "D needs its own"),
    ]
    fits = {"A": fit_of(LOCAL), "B": fit_of(FLAT), "C": fit_of(MIXED)}
    priced = jp.price_book(book_of(*(row for row, _ in rows)), fit=fits)
    for found, (_, expected) in zip(priced.iter_rows(named=True), rows, strict=True):
        if isinstance(expected, str):
            assert found["status"] == "invalid" and expected in found["message"]
        else:
            assert found["status"] == "ok" and abs(found["price"] - expected) < 1e-5


def test_the_rows_of_a_book_share_one_grid_and_one_march(monkeypatch):
    book = pl.DataFrame({"type": "put", "strike": np.linspace(-1.0, 150.0, 200), "maturity": np.tile(QUARTERS, 50)})
    (part,), _ = parts_of(open_book(book, fit=fit_of(LOCAL)))
    assert len(part.rows) == 198 and {len(part.columns[name]) for name in part.family.grids} == {1}
    groups = count_groups(monkeypatch)
    jp.price_book(book, fit=fit_of(LOCAL))
    assert set(groups) == {1}


def test_a_later_date_brings_the_rows_of_the_grid_nearer():
    fit, later = fit_of(LOCAL, date=dt.date(2027, 1, 4)), dataclasses.replace(LOCAL, times=LOCAL.times - 31 / 365)
    assert_allclose(jp.price_book(book_of({}), fit=fit, date="2027-02-04", spot=100)["price"], put(later))


def test_shocks_move_the_spot_under_a_fixed_surface_and_shift_the_whole_of_it():
    table = jp.risk(book_of({"quantity": 2}), fit=fit_of(LOCAL), spot_shocks=[0.1], vol_shocks=[-0.05], greeks=())
    for spot_shock, vol_shock, value in table.select("spot_shock", "vol_shock", "value").iter_rows():
        assert_allclose(value, 2 * put(dataclasses.replace(LOCAL, shift=vol_shock), 100 * (1 + spot_shock)))
    table = jp.risk(book_of({}), fit=fit_of(MIXED), vol_shocks=[0.1], greeks=())
    assert_allclose(
        table["value"], [put(MIXED), put(dataclasses.replace(MIXED, v0=0.09, theta=(MIXED.theta**0.5 + 0.1) ** 2))]
    )


@pytest.mark.long
def test_vega_by_quote_starts_from_the_derivative_in_each_vol_of_the_grid(monkeypatch):
    handed = []
    monkeypatch.setattr(quotes, "require_quotes", lambda _: None)
    monkeypatch.setattr(quotes, "quote_vegas", lambda _: lambda found: handed.append(found) or np.zeros(1))
    fit = fit_of(LOCAL, quotes=pl.DataFrame({"maturity": [1.0], "strike": 100.0, "market_vol": 0.2, "model_vol": 0.2}))
    # The last row of the grid is in force beyond its time, where a kernel has copies of it.
    book = book_of({"underlying": "A", "quantity": 3, "maturity": 2.0}, {"underlying": "B", "quantity": 1})
    jp.risk_by_quote(book, fit={"A": fit, "B": fit})
    direction = np.random.default_rng(0).normal(size=VOLS.shape) * VOLS

    def values(step):
        moved = fit_of(dataclasses.replace(LOCAL, vols=VOLS + step * direction))
        return jp.risk(book, fit={"A": moved, "B": moved}, greeks=())["value"].to_numpy()

    found = [(one["grid_vols"] * direction).sum() for one in handed]
    assert_allclose(sorted(found), sorted(slope(values, 0.0, 1e-3)), rtol=1e-4)


def test_a_book_has_the_greeks_of_python_and_none_in_the_grid():
    priced = jp.price_book(book_of({}), fit=fit_of(LOCAL), greeks=True)
    expected = jp.greeks(jp.European("put", 95.0, 1.0), LOCAL, MARKET)
    assert [name for name in priced.columns if name.startswith("d_")] == ["d_maturity"]
    assert_allclose(priced.select(GREEKS).row(0), [getattr(expected, name) for name in GREEKS], rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "flags", "column", "shifts"),
    [
        ("price", ("--engine", "forward", "--local-vol-shift", "0.01"), "price", [0.01]),
        pytest.param("risk", ("--vol-shocks", "-0.05"), "value", [0.0, -0.05], marks=slow),
    ],
)
def test_the_commands_take_a_saved_fit(tmp_path, name, flags, column, shifts):
    fit_of(LOCAL).save(tmp_path / "fit.json")
    book_of({}).write_csv(tmp_path / "book.csv")
    done = command(name, "book.csv", "--fit", "fit.json", *flags, cwd=tmp_path)
    assert done.returncode == 0
    assert_allclose(pl.read_csv(io.StringIO(done.stdout))[column], put(dataclasses.replace(LOCAL, shift=shifts)))


@slow
def test_a_books_value_and_pillars_have_the_derivatives_of_its_risk():
    book, fit = book_of({"quantity": 2}, {"quantity": -1, "barrier_lower": 80.0}), fit_of(LOCAL)
    total = jp.risk(book, fit=fit, greeks="vega,rho")
    value, gradient = jax.jit(jax.value_and_grad(jp.book_value(book, fit=fit)))(LOCAL)
    assert_allclose([value, gradient.shift], total.select("value", "vega").row(0), rtol=1e-5)
    # Within a row of the grid, equal moves of unequal vols are nearly a shift.
    assert_allclose(gradient.vols.sum(), gradient.shift, rtol=1e-3)
    pillars = dict(jp.risk_by_pillar(book, fit=fit).select("greek", "derivative").iter_rows())
    assert_allclose([pillars["vega"], pillars["rho"]], total.select("vega", "rho").row(0), rtol=1e-5)


@slow
def test_a_cluster_gives_the_same_rows():
    book, fits = book_of(*({"underlying": name} for name in "ABBA")), {"A": fit_of(LOCAL), "B": fit_of(MIXED)}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        found = jp.price_book(book, fit=fits, client=client, chunk_rows=2)
    assert_frame_equal(found, jp.price_book(book, fit=fits), abs_tol=1e-9, rel_tol=0)
