"""A worst-of note against vectorised NumPy, baskets against QuantLib, and the note under three local vols."""

import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import polars as pl
import QuantLib as ql
from scipy.special import ndtri
from scipy.stats import qmc

import jaxpricer as jp
from experiments.benchmarks import peers
from experiments.benchmarks.harness import by_accuracy, measure
from experiments.benchmarks.start import process_seconds, start_seconds

VOLS, CORRELATION, RATE, DATES = np.array([0.3, 0.25, 0.35]), 0.5, 0.03, np.arange(1, 13) / 4
TERMS = {"autocall_level": 1.0, "coupon": 0.02, "coupon_level": 0.8, "protection_level": 0.6, "memory": "yes"}
NOTE, MODELS = jp.Autocall(3.0, 1.0, DATES, **TERMS), [*map(jp.BlackScholes, VOLS)]
WORST_OF = jp.Basket([jp.Market(1.0, RATE)] * 3, "worst_of", CORRELATION)
TOLERANCE, SPOT_BUMP, VOL_BUMP = 5e-4, 0.02, 0.01
STRIKES = np.linspace(80.0, 115.0, 8)
# NumPy is quickest on arrays that stay in the cache.
CHUNK = 2**13
FACTOR = np.linalg.cholesky(CORRELATION + (1 - CORRELATION) * np.eye(3))


def _payoffs(logs):
    """From the logs of the spots, as (date, asset, path)."""
    worst, discounts = logs.min(axis=1), np.exp(-RATE * DATES)
    alive, owed, paid = np.ones(worst.shape[1], bool), np.zeros(worst.shape[1]), np.zeros(worst.shape[1])
    for log, discount in zip(worst, discounts, strict=True):
        owed += TERMS["coupon"] * alive
        pays, is_called = log >= np.log(TERMS["coupon_level"]), alive & (log >= np.log(TERMS["autocall_level"]))
        paid += discount * (owed * pays + is_called)
        owed *= ~pays
        alive &= ~is_called
    return paid + discount * alive * np.where(log >= np.log(TERMS["protection_level"]), 1.0, np.exp(log))


def _bumped_values(motions):
    """The note and its nine bumps on the same paths. Only the asset that is bumped is computed again."""

    def of_asset(asset, vol):
        return (RATE - vol**2 / 2) * DATES[:, None] + vol * motions[:, asset]

    logs = np.stack([*map(of_asset, range(3), VOLS)], axis=1)
    values = [_payoffs(logs)]
    for asset, vol in enumerate(VOLS):
        own = logs[:, asset].copy()
        for moved in (own + np.log1p(SPOT_BUMP), own + np.log1p(-SPOT_BUMP), of_asset(asset, vol + VOL_BUMP)):
            logs[:, asset] = moved
            values.append(_payoffs(logs))
        logs[:, asset] = own
    return np.mean(values, axis=1)


def _pseudo_random(seed):
    rng = np.random.default_rng(seed)
    return lambda: (FACTOR / 2 @ rng.standard_normal((12, 3, CHUNK))).cumsum(axis=0)


def _sobol_in_components(seed):
    variances, vectors = np.linalg.eigh(np.kron(np.minimum.outer(DATES, DATES), FACTOR @ FACTOR.T))
    points, loadings = qmc.Sobol(36, seed=seed), (vectors * np.sqrt(variances))[:, ::-1]
    return lambda: (loadings @ ndtri(points.random(CHUNK).clip(min=1e-12)).T).reshape(12, 3, CHUNK)


def _by_numpy(draws, chunks):
    """The seconds, the price and three of its standard errors, from 16 independent runs."""
    start = time.perf_counter()
    runs = np.array(
        [np.mean([_bumped_values(draw()) for _ in range(chunks)], axis=0) for draw in map(draws, range(16))]
    )
    return time.perf_counter() - start, runs[:, 0].mean(), 3 * runs[:, 0].std(ddof=1) / 4


def worst_of_note():
    """A three-year quarterly note on three assets, with memory, and its three deltas, gammas and vegas."""
    found, priced = (
        jp.evaluate(NOTE, MODELS, WORST_OF),
        measure("jaxpricer", "", lambda: jp.price(NOTE, MODELS, WORST_OF), abs),
    )
    ours = measure("jaxpricer", "", lambda: jp.greeks(NOTE, MODELS, WORST_OF, only="delta,gamma,vega").price, abs)
    print(f"jaxpricer: {found.price:.5f} within {found.error_estimate:.1e}; {priced.seconds:.2f} s for the price alone")
    print(f"With Greeks: {ours.seconds:.2f} s on {ours.cores:.1f} cores, and {ours.first_call:.1f} s at first\n")
    print(f"| NumPy | Paths | Seconds | Price | Error | Ratio at {TOLERANCE:.0e} | Ratio at our error |\n{'|---' * 7}|")
    for name, draws, chunks in (
        ("Pseudo-random", _pseudo_random, 16),
        ("Sobol, in components", _sobol_in_components, 4),
    ):
        seconds, price, error = _by_numpy(draws, chunks)
        ratios = (
            f"{seconds * (error / wanted) ** 2 / ours.seconds:.1f}" for wanted in (TOLERANCE, found.error_estimate)
        )
        print(
            f"| {name} | {16 * chunks * CHUNK:,} | {seconds:.1f} | {price:.5f} | {error:.1e} | {' | '.join(ratios)} |"
        )


def _by_quantlib(vols, payoff, make_engine):
    processes = [
        ql.BlackScholesMertonProcess(
            peers.quote(100),
            peers.flat(0),
            peers.flat(RATE),
            ql.BlackVolTermStructureHandle(
                ql.BlackConstantVol(peers.TODAY, ql.NullCalendar(), vol, ql.Actual365Fixed())
            ),
        )
        for vol in vols
    ]
    matrix = ql.Matrix((CORRELATION + (1 - CORRELATION) * np.eye(len(vols))).tolist())
    options = [
        ql.BasketOption(payoff(ql.PlainVanillaPayoff(ql.Option.Put, strike)), ql.EuropeanExercise(peers.TODAY + 365))
        for strike in STRIKES
    ]
    for option in options:
        option.setPricingEngine(make_engine(processes, matrix))
    return peers.prices(options)


def _simulated(paths):
    def engine(processes, matrix):
        array = ql.StochasticProcessArray(processes, matrix)
        return ql.MCEuropeanBasketEngine(array, "lowdiscrepancy", timeSteps=1, requiredSamples=paths, seed=1)

    return engine


def _race(vols, kind, weights, payoff, engines, reference):
    puts, models = jp.European("put", STRIKES, 1.0), [*map(jp.BlackScholes, vols)]
    basket = jp.Basket([jp.Market(100.0, RATE)] * len(vols), kind, CORRELATION, weights)
    exact = np.array(_by_quantlib(vols, payoff, reference)())

    def error(prices):
        return np.max(abs(prices - exact) / STRIKES)

    ours = by_accuracy(lambda accuracy: jp.price(puts, models, basket, accuracy=accuracy), error)
    return [
        *ours,
        *(measure("QuantLib", name, _by_quantlib(vols, payoff, one), error) for name, one in engines.items()),
    ]


def basket_sums():
    """Puts on the mean of four assets: eight strikes"""

    def choi(accuracy):
        return lambda processes, matrix: ql.ChoiBasketEngine(processes, matrix, accuracy)

    engines = {"Choi": choi(10.0), "Sobol, 65,535 paths": _simulated(2**16 - 1)}
    return _race([*VOLS, 0.2], "sum", [0.25] * 4, lambda one: ql.AverageBasketPayoff(one, 4), engines, choi(60.0))


def basket_worst_of():
    """Puts on the worst of three assets: eight strikes"""
    engines = {f"Sobol, {paths:,} paths": _simulated(paths) for paths in (2**18 - 1, 2**15 - 1)}
    return _race(VOLS, "worst_of", None, ql.MinBasketPayoff, engines, _simulated(2**22 - 1))


NOTE_IN_A_PROCESS = (
    f"import jaxpricer as jp; note = jp.Autocall(3.0, 1.0, 'quarterly', **dict({list(TERMS.items())})); "
    f"models = [*map(jp.BlackScholes, {VOLS.tolist()})]; "
    f"basket = jp.Basket([jp.Market({{spot}}, {RATE})] * 3, 'worst_of', {CORRELATION}); "
)


def worst_of_from_start():
    """Whole processes, as in `first_answer`; and the memory of one at the fewest paths and at sixteen times as many."""
    start, jobs = (
        start_seconds(),
        {
            "price": "jp.price(note, models, basket)",
            "with Greeks": "jp.greeks(note, models, basket, only='delta,gamma,vega')",
        },
    )
    print(f"One start is {start:.2f} s.\n\n| job | first run | later run |\n|---|---|---|")
    for name, line in jobs.items():
        with tempfile.TemporaryDirectory() as folder:
            first, *later = (
                process_seconds(["-c", NOTE_IN_A_PROCESS + line], folder, spot=spot) for spot in (1.0, 1.01, 0.99)
            )
        print(f"| {name} | {first / start:.1f} starts | {min(later) / start:.1f} starts |", flush=True)
    for accuracy in ("fast", "high"):
        line = f"jp.price(note, models, basket, accuracy='{accuracy}'); print(open('/proc/self/status').read())"
        status = subprocess.run(
            [sys.executable, "-c", NOTE_IN_A_PROCESS.format(spot=1.0) + line],
            capture_output=True,
            text=True,
            check=True,
        )
        print(f"Peak memory at {accuracy}: {int(status.stdout.partition('VmHWM:')[2].split()[0]) / 1024:.0f} MB")


def smile_fit(level, skew, shift=0.0):
    """Local vol on a table from an SSVI surface, with its vols shifted."""
    maturity, deviations = (one.ravel() for one in np.meshgrid([0.25, 0.5, 1.0, 2.0, 3.0], np.linspace(-2.5, 1.5, 13)))
    total, moneyness = level**2 * maturity, level * deviations * np.sqrt(maturity)
    bend = 0.9 / np.sqrt(total * (1 + total)) * moneyness
    vols = np.sqrt(total / 2 * (1 + skew * bend + np.sqrt((bend + skew) ** 2 + 1 - skew**2)) / maturity)
    table = pl.DataFrame({"maturity": maturity, "strike": 100 * np.exp(moneyness), "implied_vol": vols + shift})
    return jp.calibrate(jp.read_quotes(table, spot=100.0, rate=RATE), jp.LocalVol)


def worst_of_by_quote():
    """The note under three local vol fits: its vega to every quote, against its price and against fitting again."""
    warnings.simplefilter("ignore", jp.InputWarning)
    smiles = dict(zip("ABC", zip(VOLS, (-0.6, -0.5, -0.4), strict=True), strict=True))
    row = {"underlying": "A|B|C", "basket": "worst_of", "type": "autocall", "maturity": 3.0, "strike": 100.0}
    book, fits = (
        pl.DataFrame([row | TERMS | {"observation_times": "quarterly", "correlation": CORRELATION}]),
        {name: smile_fit(*one) for name, one in smiles.items()},
    )

    def timed(function):
        start, result = time.perf_counter(), function()
        return time.perf_counter() - start, result

    def price(fits):
        return jp.price_book(book, fit=fits)["price"][0]

    jp.risk_by_quote(book, fit=fits, accuracy="fast")  # which compiles the same kernels
    (of_price, _), (of_vegas, vegas) = timed(lambda: price(fits)), timed(lambda: jp.risk_by_quote(book, fit=fits))
    print(
        f"The price takes {of_price:.1f} s, and its vega to {len(vegas)} quotes {of_vegas / of_price:.1f} times that."
    )
    down, up = (
        price({name: smile_fit(*one, shift) for name, one in smiles.items()}) for shift in (-VOL_BUMP, VOL_BUMP)
    )
    print(f"The vegas sum to {vegas['vega'].sum():.4f}, and fitting again gives {(up - down) / (2 * VOL_BUMP):.4f}.")
