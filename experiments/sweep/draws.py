"""Seeded models and markets: ordinary ones, those near fits to real chains, and harsh ones."""

from dataclasses import dataclass, replace

import numpy as np

import jaxpricer as jp

SPOT = 100.0
ORDINARY = {"v0": (0.01, 0.16), "kappa": (0.8, 5), "theta": (0.02, 0.16), "sigma": (0.2, 1), "rho": (-0.85, 0.2)}
ORDINARY |= {"vol": (0.1, 0.6), "jump_intensity": (0.05, 1.5), "jump_mean": (-0.3, 0.05), "jump_std": (0.05, 0.35)}
ORDINARY |= {"rate": (-0.01, 0.08), "dividend_yield": (0, 0.05), "maturity": (7 / 365, 3)}
HARSH = {"v0": (0.003, 0.9), "kappa": (0.05, 20), "theta": (0.01, 0.6), "sigma": (0.03, 3.5), "rho": (-0.98, 0.7)}
HARSH |= {"vol": (0.02, 1.5), "jump_intensity": (0.01, 8), "jump_mean": (-0.5, 0.2), "jump_std": (0.01, 0.5)}
HARSH |= {"rate": (-0.03, 0.15), "dividend_yield": (-0.02, 0.1), "maturity": (1 / 365, 15)}
ORDINARY["hurst"], HARSH["hurst"] = (0.05, 0.5), (0.005, 0.5)
STICKY = {"v0": (0.003, 0.08), "kappa": (0.1, 3), "theta": (0.015, 0.2), "sigma": (0.3, 1.3), "maturity": (0.03, 5)}
# What `calibrate` gave for SPX on 2011-01-24, 2019-05-10 and 2026-03-13, for Bitcoin on 2025-12-05, and for the DAX on
# 2002-07-05.
FITS = {
    jp.Heston: [
        (0.023, 3.51, 0.0693, 1.37, -0.709),
        (0.0324, 5.59, 0.0341, 1.17, -0.791),
        (0.0683, 9.66, 0.0494, 1.47, -0.887),
        (0.238, 10.5, 0.282, 4.02, -0.31),
        (0.191, 15.6, 0.0746, 3.3, -0.512),
    ],
    jp.Bates: [
        (0.0208, 1.85, 0.0577, 0.644, -0.73, 0.0416, -0.491, 0.444),
        (0.0291, 4.09, 0.0319, 1.12, -0.779, 0.304, -0.103, 0.01),
        (0.0673, 5.94, 0.0413, 1.94, -0.617, 0.208, -0.224, 0.01),
        (0.151, 5.48, 0.235, 4.74, -0.34, 30.0, -0.0529, 0.01),
        (0.141, 9.23, 0.0375, 1.03, -0.525, 0.213, -0.305, 0.292),
    ],
}
REGIMES = ("ordinary", "fitted", "harsh")
_PILLARS = 3


@dataclass(frozen=True)
class Rows:
    """A call's arguments by name. Each array has the rows on its first axis, a pair of them is a curve,
    and one alone in a tuple has a value for each date.
    """

    regime: np.ndarray
    model: object  # a class, or a model with a grid
    parameters: dict
    market: dict
    maturity: np.ndarray
    deviation: np.ndarray  # roughly, of the log of the spot at maturity
    contract: type | None = None
    terms: dict | None = None

    def __len__(self):
        return len(self.regime)

    def take(self, rows):
        def part(value):
            if isinstance(value, dict):
                return {name: part(one) for name, one in value.items()}
            if isinstance(value, tuple):
                return tuple(map(part, value))
            return value[rows] if isinstance(value, np.ndarray) else value

        return Rows(**part(vars(self)))

    def inputs(self):
        def built(kind, given):
            listed = {
                name: (jp.ByDate, jp.Curve)[len(one) - 1](*one) for name, one in given.items() if isinstance(one, tuple)
            }
            return kind(**given | listed)

        model = built(self.model, self.parameters) if self.parameters else self.model
        return built(self.contract, self.terms), model, built(jp.Market, self.market)

    @property
    def size(self):
        """What errors are a fraction of."""
        if self.contract in (jp.Digital, jp.OneTouch, jp.NoTouch, jp.Autocall, jp.VarianceSwap):
            return 1.0
        return (
            self.market["spot"] if self.contract is jp.ForwardStart else self.terms.get("strike", self.market["spot"])
        )


def log_uniform(rng, low, high, shape):
    return np.exp(rng.uniform(np.log(low), np.log(high), shape))


def draw(rng, model, count):
    """Half are ordinary. The rest are harsh, or where there are fits, half of the rest."""
    shares = [0, 0, 1, 2] if isinstance(model, type) and model in FITS else [0, 2] if isinstance(model, type) else [1]
    regime = np.resize(np.array(REGIMES)[shares], count)

    def value(name):
        wide = log_uniform(rng, *HARSH[name], count) if HARSH[name][0] > 0 else rng.uniform(*HARSH[name], count)
        return np.where(regime == "harsh", wide, rng.uniform(*ORDINARY[name], count))

    usual = np.where(rng.random(count) < 0.5, log_uniform(rng, *ORDINARY["maturity"], count), value("maturity"))
    maturity = np.where(regime == "harsh", value("maturity"), usual)
    market = {"spot": np.full(count, SPOT), "rate": value("rate"), "dividend_yield": value("dividend_yield")}
    if not isinstance(model, type):
        market["spot"] = market["spot"] * rng.uniform(0.95, 1.05, count)
        return Rows(regime, model, {}, market, maturity, 0.2 * np.sqrt(maturity))

    parameters = {name: value(name) for name in model.columns()}
    if model in FITS:
        near = rng.choice(FITS[model], count) * rng.uniform(0.9, 1.05, (count, len(parameters)))
        parameters = {
            name: np.where(regime == "fitted", fitted, parameters[name])
            for name, fitted in zip(parameters, near.T, strict=True)
        }
    variance = (parameters["v0"] + parameters["theta"]) / 2 if "v0" in parameters else parameters["vol"] ** 2
    return Rows(regime, model, parameters, market, maturity, np.minimum(np.sqrt(variance * maturity), 1.0))


def near_zero_variance(rng, rows):
    """Heston with a low variance that sticks at zero, and levels near the spot, where a jump stays sharp longest."""
    count = len(rows)
    given = {name: log_uniform(rng, *span, count) for name, span in STICKY.items()}
    maturity, parameters = given.pop("maturity"), given | {"rho": rng.uniform(-0.85, 0.7, count)}
    deviation = np.sqrt((given["v0"] + given["theta"]) / 2 * maturity) * rng.uniform(0, 0.8, count)
    return replace(rows, regime=np.full(count, "harsh"), parameters=parameters, maturity=maturity, deviation=deviation)


def on_curves(rng, rows):
    """The rate, the yield, and each parameter that may be a curve, change a few times in each contract's life."""
    shape = (len(rows), _PILLARS)
    times = np.cumsum(rng.uniform(0.1, 0.6, shape), axis=1) * rows.maturity[:, None]

    def means(forwards):
        return np.cumsum(forwards * np.diff(times, prepend=0.0), axis=1) / times

    def moved(name, value):
        steps = value[:, None] * log_uniform(rng, 0.7, 1.4, shape)
        if name in ("rate", "dividend_yield"):
            return times, means(value[:, None] + rng.uniform(-0.02, 0.02, shape))
        if name == "vol":
            return times, np.sqrt(means(steps**2))
        if name == "rho":
            return times, value[:, None] * rng.uniform(0.8, 1.0, shape)
        return (times, steps) if name in ("theta", "sigma") else value

    parameters, market = ({name: moved(name, one[name]) for name in one} for one in (rows.parameters, rows.market))
    return replace(rows, parameters=parameters, market=market)


def with_dividends(rng, rows):
    """Quarterly, or in a long life up to eight evenly spaced; of one size, or in one row of four of many."""
    count, gap = len(rows), np.maximum(0.25, rows.maturity / 8)
    times = (rng.random(count) * np.minimum(gap, rows.maturity))[:, None] + gap[:, None] * np.arange(8)
    size = np.where(rows.regime == "harsh", log_uniform(rng, 0.05, 5, count), rng.uniform(0.2, 1.5, count))
    uneven = np.where(rng.random((count, 1)) < 0.25, log_uniform(rng, 0.3, 3, (count, 8)), 1.0)
    return replace(rows, market=rows.market | {"dividends": np.stack([times, size[:, None] * uneven], axis=-1)})
