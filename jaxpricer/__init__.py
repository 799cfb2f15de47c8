"""A differentiable option pricer in JAX.

Names load on first use, so that the command line can show its help without importing JAX. Editors and type checkers
follow the imports below, and `_PUBLIC` must say the same.
"""

import importlib
from typing import TYPE_CHECKING, Any

# Notes the state of the source now, so that code edited later is never cached under the wrong name.
import jaxpricer.compiling.source  # noqa: F401

_PUBLIC = {
    "arrays": ("ArrayLike", "Number", "OptionalNumber"),
    "calibration.fit_surface": ("fit_surface",),
    "calibration.calibrate": ("calibrate",),
    "calibration.parametric.least_squares": ("levenberg_marquardt",),
    "calibration.results.fit": ("Fit", "load_fit"),
    "calibration.quotes.selection": ("prepare_surface",),
    "calibration.quotes.surface": ("Surface",),
    "curves": ("Curve",),
    "declarations.declare": ("dates", "parameter", "same_as", "word"),
    "declarations.parameter": ("Smile",),
    "declarations.record": ("Check",),
    "engines.grid": ("Grid",),
    "errors": ("AccuracyWarning", "FitWarning", "InputError", "InputWarning"),
    "pricing.exercise": ("exercise_boundary",),
    "extending": ("register",),
    "pricing.implied.vol": ("implied_vol",),
    "io.chains.quotes": ("Quotes",),
    "io.chains.reader": ("read_quotes",),
    "io.rates.reader": ("read_rates",),
    "io.tables.options": ("ReadOptions",),
    "market": ("Market",),
    "portfolio.books.price": ("price_book",),
    "portfolio.risk.book_value": ("book_value",),
    "portfolio.risk.pillars": ("risk_by_pillar",),
    "portfolio.risk.quotes": ("risk_by_quote",),
    "portfolio.risk.scenarios": ("risk",),
    "pricing.price": ("Valuation", "evaluate", "price"),
    "pricing.greeks": ("Greeks", "greeks"),
    "pricing.solution": ("Solution", "solve"),
}
# Every class that these import is public too, so that a new one is named in one place.
_WHOLE_PACKAGES = ("contracts", "models")

__version__ = "0.2.0"

if TYPE_CHECKING:
    from jaxpricer import pieces as pieces
    from jaxpricer.arrays import ArrayLike as ArrayLike, Number as Number, OptionalNumber as OptionalNumber
    from jaxpricer.calibration.calibrate import calibrate as calibrate
    from jaxpricer.calibration.fit_surface import fit_surface as fit_surface
    from jaxpricer.calibration.parametric.least_squares import levenberg_marquardt as levenberg_marquardt
    from jaxpricer.calibration.quotes.selection import prepare_surface as prepare_surface
    from jaxpricer.calibration.quotes.surface import Surface as Surface
    from jaxpricer.calibration.results.fit import Fit as Fit, load_fit as load_fit
    from jaxpricer.contracts import *  # noqa: F403
    from jaxpricer.curves import Curve as Curve
    from jaxpricer.declarations.declare import dates as dates, parameter as parameter, same_as as same_as, word as word
    from jaxpricer.declarations.parameter import Smile as Smile
    from jaxpricer.declarations.record import Check as Check
    from jaxpricer.engines.grid import Grid as Grid
    from jaxpricer.errors import (
        AccuracyWarning as AccuracyWarning,
        FitWarning as FitWarning,
        InputError as InputError,
        InputWarning as InputWarning,
    )
    from jaxpricer.extending import register as register
    from jaxpricer.io.chains.quotes import Quotes as Quotes
    from jaxpricer.io.chains.reader import read_quotes as read_quotes
    from jaxpricer.io.rates.reader import read_rates as read_rates
    from jaxpricer.io.tables.options import ReadOptions as ReadOptions
    from jaxpricer.market import Market as Market
    from jaxpricer.models import *  # noqa: F403
    from jaxpricer.portfolio.books.price import price_book as price_book
    from jaxpricer.portfolio.risk.book_value import book_value as book_value
    from jaxpricer.portfolio.risk.pillars import risk_by_pillar as risk_by_pillar
    from jaxpricer.portfolio.risk.quotes import risk_by_quote as risk_by_quote
    from jaxpricer.portfolio.risk.scenarios import risk as risk
    from jaxpricer.pricing.exercise import exercise_boundary as exercise_boundary
    from jaxpricer.pricing.greeks import Greeks as Greeks, greeks as greeks
    from jaxpricer.pricing.implied.vol import implied_vol as implied_vol
    from jaxpricer.pricing.price import Valuation as Valuation, evaluate as evaluate, price as price
    from jaxpricer.pricing.solution import Solution as Solution, solve as solve
else:
    _MODULE_OF = {name: module for module, names in _PUBLIC.items() for name in names}

    def _classes() -> dict[str, type]:
        members = (
            item for name in _WHOLE_PACKAGES for item in vars(importlib.import_module(f"jaxpricer.{name}")).items()
        )
        return {name: value for name, value in members if isinstance(value, type)}

    def __getattr__(name: str) -> Any:
        if name in _MODULE_OF:
            value = getattr(importlib.import_module(f"jaxpricer.{_MODULE_OF[name]}"), name)
        elif name == "pieces":
            value = importlib.import_module("jaxpricer.pieces")
        elif name == "__all__":
            value = sorted([*_MODULE_OF, *_classes(), "pieces"])
        elif not name[:1].isupper() or (value := _classes().get(name)) is None:
            raise AttributeError(f"module 'jaxpricer' has no attribute {name!r}")
        globals()[name] = value
        return value

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
