"""What is swept: each family of contract, under each model, on each engine that prices it."""

import os
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

import jaxpricer as jp
from experiments.sweep import contracts, draws, returns
from experiments.sweep.references import FINER, ByEngine, best_threshold, black_scholes, lewis, spread_less_a_digital

FOLDER = Path("build/sweep")
_CHAIN = Path(os.environ.get("JAXPRICER_CHAIN") or Path(__file__).parents[2] / "examples" / "synthetic_chain.csv")
# Fewer where a reference takes seconds.
_DRAWS = {jp.BlackScholes: 300, jp.Merton: 30, jp.Heston: 80, jp.Bates: 12, jp.LocalVol: 30, jp.HestonSLV: 4}
_DAILY_DRAWS = {jp.BlackScholes: 300, jp.Merton: 12, jp.Heston: 16, jp.Bates: 2, jp.LocalVol: 24, jp.HestonSLV: 2}
_MANY = 3000


@dataclass(frozen=True)
class Part:
    family: Callable
    model: type
    tolerance: float  # from docs/accuracy.md
    references: tuple[Callable, ...]  # each after the first is for the rows that disagree with the one before
    engine: str = "auto"
    accuracy: str = "standard"
    curves: bool = False
    ladders: bool = False
    sticky: bool = False
    count: int = 0

    @property
    def _subject(self):
        variants = (name for name in ("curves", "ladders", "sticky") if getattr(self, name))
        return [self.family.__name__, self.model.name, *variants]

    @property
    def name(self):
        return "-".join(
            [*self._subject, *(one for one in (self.engine, self.accuracy) if one not in ("auto", "standard"))]
        )

    def rows(self, seed=0):
        rng = np.random.default_rng([zlib.crc32(" ".join(self._subject).encode()), seed])
        model = fitted(self.model) if self.model in (jp.LocalVol, jp.HestonSLV) else self.model
        rows = draws.draw(rng, model, self.count or _DRAWS[self.model])
        rows = draws.near_zero_variance(rng, rows) if self.sticky else rows
        rows = self.family(rng, draws.on_curves(rng, rows) if self.curves else rows)
        return contracts.in_ladders(rng, rows) if self.ladders else rows


@cache
def fitted(kind):
    """Its grid is scaled to the draws' spot."""
    if not (path := FOLDER / f"{_CHAIN.stem}-{kind.name}.json").exists():
        jp.calibrate(jp.read_quotes(_CHAIN), kind).save(path)
    fit = jp.load_fit(path)
    given = {name: getattr(fit.model, name) for name in kind.columns()}
    return kind(**given | {"spots": np.asarray(given["spots"]) * draws.SPOT / fit.spot})


_MODELS = (jp.BlackScholes, jp.Merton, jp.Heston, jp.Bates, jp.LocalVol, jp.HestonSLV)


def _finer(smoothness, model):
    if smoothness == "events" and model is not jp.Heston:
        smoothness = "dated"
    is_local = model in (jp.LocalVol, jp.HestonSLV) and smoothness not in ("american", "daily")
    return FINER["local" if is_local else smoothness, model.stochastic_variance]


def _under_each_model(family, smoothness, *tolerances):
    """On the spectral engine, against finer grids. A tolerance of None leaves that model out."""
    chosen = [(model, tolerance) for model, tolerance in zip(_MODELS, tolerances, strict=True) if tolerance]
    counts = _DAILY_DRAWS if smoothness == "daily" else _DRAWS
    return [
        Part(family, model, one, _finer(smoothness, model), "spectral", count=counts[model]) for model, one in chosen
    ]


def _at_expiry(family, by_formula, on_a_grid, local):
    """Under each model that has a formula or a transform, and then the two that have not."""
    parts = [Part(family, jp.BlackScholes, by_formula, (black_scholes,), count=_MANY)]
    parts += [Part(family, model, by_formula, (lewis,), count=_MANY // 3) for model in _MODELS[1:4]]
    parts += [Part(family, model, by_formula, (lewis,), "fourier", count=_MANY // 3) for model in _MODELS[:2]]
    for model, count in zip(_MODELS[:4], (1000, 100, 1000, 32), strict=True):
        parts += [
            Part(family, model, on_a_grid if model.stochastic_variance else 1e-8, (lewis,), "spectral", count=count)
        ]
    return parts + [
        Part(family, model, one, _finer("smooth", model)) for model, one in zip(_MODELS[4:], local, strict=True)
    ]


def _with_a_formula(family, tolerance):
    """The closed form and the grid check each other."""
    by_grid = Part(family, jp.BlackScholes, tolerance, (ByEngine("analytic"),), "spectral")
    return [Part(family, jp.BlackScholes, tolerance, _finer("smooth", jp.BlackScholes)), by_grid]


def _on_the_lattice(family, smoothness, **more):
    return [Part(family, jp.BlackScholes, 1e-5, _finer(smoothness, jp.BlackScholes), **more)]


def _in_ladders(family, smoothness, lognormal, heston):
    """Rows that share a grid, against finer grids of their own."""
    return [
        Part(family, model, tolerance, _finer(smoothness, model), "spectral", ladders=True)
        for model, tolerance in ((jp.BlackScholes, lognormal), (jp.Heston, heston))
        if tolerance
    ]


_EARLY = (1e-5, 1e-5, 2e-5, 2e-5, 1e-5, 5e-5)
_BY_FINITE_DIFFERENCES = (
    *((family, "smooth", 1e-5) for family in (contracts.barrier, contracts.knock_in)),
    *((family, "smooth", 1e-4) for family in (contracts.one_touch, contracts.digital_barrier)),
    *((family, "dated", 1e-5) for family in (contracts.discrete_barrier, contracts.bermudan)),
    (contracts.european_with_dividends, "dated", 1e-5),
    (contracts.autocall, "events", 1e-4),
    *((family, "american", 1e-5) for family in (contracts.american, contracts.american_barrier)),
    (contracts.american_with_dividends, "american", 1e-5),
)
PARTS = [
    *_at_expiry(contracts.european, 1e-9, 1e-6, (1e-6, 1e-5)),
    Part(contracts.european, jp.Heston, 1e-7, (lewis,), "spectral", "high", count=600),
    Part(contracts.european, jp.Heston, 3e-5, (lewis,), "spectral", "fast", count=600),
    Part(contracts.european, jp.Heston, 1e-6, (ByEngine("fourier"),), "spectral", curves=True),
    Part(contracts.european, jp.RoughHeston, 1e-6, (lewis,), count=400),
    Part(contracts.digital, jp.RoughHeston, 1e-5, (lewis,), count=400),
    *_at_expiry(contracts.digital, 1e-8, 1e-5, (1e-4, 5e-4)),
    Part(contracts.digital, jp.Heston, 1e-5, (lewis,), "spectral", sticky=True, count=200),
    Part(contracts.barrier_at_expiry, jp.BlackScholes, 1e-6, (spread_less_a_digital,)),
    Part(contracts.barrier_at_expiry, jp.Heston, 1e-5, (spread_less_a_digital,), sticky=True, count=200),
    *_with_a_formula(contracts.barrier, 1e-8),
    *_under_each_model(contracts.barrier, "smooth", None, 1e-6, 1e-5, 1e-5, 1e-5, 5e-5),
    Part(contracts.barrier, jp.Heston, 1e-6, _finer("smooth", jp.Heston), "spectral", "high"),
    Part(contracts.barrier, jp.Heston, 3e-4, _finer("smooth", jp.Heston), "spectral", "fast"),
    Part(contracts.barrier, jp.BlackScholes, 1e-6, _finer("smooth", jp.BlackScholes), curves=True),
    Part(contracts.barrier, jp.Heston, 1e-5, _finer("smooth", jp.Heston), curves=True, count=60),
    *_with_a_formula(contracts.knock_in, 1e-8),
    Part(contracts.knock_in, jp.Heston, 1e-5, _finer("smooth", jp.Heston), count=60),
    *_under_each_model(contracts.discrete_barrier, "dated", 1e-6, 1e-6, 1e-5, 1e-5, 1e-5, 5e-5),
    *_with_a_formula(contracts.one_touch, 1e-7),
    *_under_each_model(contracts.one_touch, "smooth", None, 1e-6, 2e-4, 2e-4, 1e-4, 5e-4),
    *_with_a_formula(contracts.digital_barrier, 1e-7),
    *_under_each_model(contracts.digital_barrier, "smooth", None, 1e-6, 2e-4, 2e-4, 1e-4, 5e-4),
    Part(contracts.american, jp.BlackScholes, 1e-6, (ByEngine(),), count=_MANY),
    Part(contracts.american, jp.BlackScholes, 1e-5, (ByEngine(),), "lattice"),
    Part(contracts.american, jp.BlackScholes, 1e-5, (ByEngine(),), "spectral"),
    *_on_the_lattice(contracts.american, "american", curves=True),
    *_under_each_model(contracts.american, "american", None, *_EARLY[1:]),
    Part(contracts.american_in_a_drift, jp.BlackScholes, 1e-5, (ByEngine(),), "lattice"),
    Part(contracts.american_in_a_drift, jp.BlackScholes, 1e-5, (ByEngine(),), "spectral"),
    *_on_the_lattice(contracts.american_in_a_drift, "american", curves=True),
    Part(contracts.american_with_a_far_forward, jp.BlackScholes, 1e-5, (ByEngine(),), "spectral", count=1000),
    *_under_each_model(contracts.american_barrier, "american", 1e-5, 1e-5, 2e-5, None, 1e-5, None),
    *_under_each_model(contracts.bermudan, "dated", *_EARLY),
    *_on_the_lattice(contracts.european_with_dividends, "dated"),
    *_under_each_model(contracts.european_with_dividends, "dated", *_EARLY),
    *_on_the_lattice(contracts.american_with_dividends, "american"),
    Part(contracts.american_with_dividends, jp.Heston, 2e-5, _finer("american", jp.Heston), count=40),
    *_under_each_model(contracts.american_with_dividends, "american", 1e-5, None, None, None, 1e-5, None),
    *_under_each_model(contracts.barrier_with_dividends, "dated", 1e-5, None, 2e-5, None, 1e-5, None),
    *_under_each_model(contracts.autocall, "events", 1e-6, 1e-6, 5e-5, 5e-5, 1e-4, 5e-4),
    *_under_each_model(contracts.autocall_with_dividends, "dated", 1e-5, None, None, None, 1e-4, None),
    Part(contracts.knock_in_with_dividends, jp.BlackScholes, 1e-5, _finer("dated", jp.BlackScholes)),
    *_in_ladders(contracts.digital, "smooth", 1e-8, 1e-5),
    *_in_ladders(contracts.barrier, "smooth", 1e-8, 1e-5),
    *_in_ladders(contracts.knock_in, "smooth", 1e-8, None),
    *_in_ladders(contracts.digital_barrier, "smooth", 1e-7, 2e-4),
    *_in_ladders(contracts.discrete_barrier, "dated", 1e-6, 1e-5),
    *_in_ladders(contracts.european_with_dividends, "dated", 1e-5, 2e-5),
    *_in_ladders(contracts.barrier_with_dividends, "dated", 1e-5, None),
    *_in_ladders(contracts.autocall, "events", 1e-6, 5e-5),
    Part(contracts.digital_barrier, jp.LocalVol, 1e-4, _finer("smooth", jp.LocalVol), "spectral", ladders=True),
    Part(contracts.digital_barrier, jp.Merton, 1e-6, _finer("smooth", jp.Merton), ladders=True),
    Part(contracts.barrier, jp.LocalVol, 1e-5, _finer("smooth", jp.LocalVol), "spectral", ladders=True),
    Part(contracts.barrier, jp.Merton, 1e-6, _finer("smooth", jp.Merton), ladders=True),
    *(
        Part(family, jp.LocalVol, tolerance, _finer(smoothness, jp.LocalVol))
        for family, smoothness, tolerance in _BY_FINITE_DIFFERENCES
    ),
    *(
        replace(part, count=12) if part.model in (jp.Merton, jp.Heston) else part
        for part in (
            *_under_each_model(contracts.phoenix, "events", 1e-5, 1e-5, 1e-4, None, 1e-4, None),
            *_under_each_model(contracts.phoenix_monitored_continuously, "events", 1e-5, None, 1e-4, None, 1e-4, None),
        )
    ),
    *_under_each_model(contracts.phoenix_monitored_daily, "daily", 1e-5, 1e-5, 1e-4, 1e-4, 1e-4, 5e-4),
    Part(
        contracts.phoenix_monitored_daily,
        jp.BlackScholes,
        1e-5,
        _finer("daily", jp.BlackScholes),
        curves=True,
        count=100,
    ),
    *_under_each_model(contracts.phoenix_with_dividends, "daily", 1e-5, None, None, None, 1e-4, None),
    *_under_each_model(contracts.snowball, "daily", 1e-5, None, 1e-4, None, 1e-4, None),
    *_under_each_model(contracts.daily_barrier, "daily", 1e-6, None, 1e-5, None, 1e-5, None),
    *(
        replace(part, count=40) if part.model is jp.Heston and family is not contracts.asian else part
        for family in (contracts.asian, contracts.floating_asian, contracts.continuous_asian)
        for part in _under_each_model(family, "average", 1e-5, None, 1e-4, None, None, None)
    ),
    Part(contracts.asian, jp.Heston, 1e-4, _finer("average", jp.Heston), curves=True, count=40),
    *(
        Part(family, model, 1e-9, (returns.geometric,), count=max(_DRAWS[model], 200))
        for family in (contracts.geometric_asian, contracts.geometric_floating_asian, contracts.forward_start)
        for model in _MODELS[:4]
    ),
    Part(contracts.continuous_geometric_asian, jp.BlackScholes, 1e-9, (returns.geometric,)),
    Part(contracts.continuous_geometric_asian, jp.Heston, 1e-6, (returns.geometric,), count=40),
    *(Part(contracts.variance_swap, model, 1e-6, (returns.variance_swap,), count=300) for model in _MODELS[:4]),
    Part(contracts.perpetual, jp.BlackScholes, 1e-9, (best_threshold,), count=_MANY),
    Part(contracts.perpetual, jp.BlackScholes, 1e-5, (best_threshold,), "spectral", count=24),
    Part(contracts.perpetual, jp.Heston, 2e-5, (ByEngine(),), count=24),
]
