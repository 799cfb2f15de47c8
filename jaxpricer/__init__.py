"""A differentiable option pricer in JAX.

Names load on first use, so that the command line can show its help without importing JAX.
"""

import importlib
from typing import Any

# Notes the state of the source now, so that code edited later is never cached under the wrong name.
import jaxpricer.compiling.source  # noqa: F401

_PUBLIC = {
    "calibration.fit": ("calibrate",),
    "calibration.least_squares": ("levenberg_marquardt",),
    "calibration.result": ("Fit", "load_fit"),
    "calibration.selection": ("prepare_surface",),
    "calibration.surface": ("Surface",),
    "calibration.batch": ("fit_surface",),
    "contracts": ("American", "Barrier", "Bermudan", "European", "Perpetual"),
    "engines.spectral.grid": ("Grid",),
    "errors": ("AccuracyWarning", "FitWarning", "InputError", "InputWarning"),
    "exercise": ("exercise_boundary",),
    "implied": ("implied_vol",),
    "io.chains.reader": ("read_quotes",),
    "io.tables.options": ("ReadOptions",),
    "io.chains.quotes": ("Quotes",),
    "market": ("Market",),
    "models": ("Bates", "BlackScholes", "Heston", "Merton"),
    "portfolio.book": ("price_book",),
    "portfolio.gradient": ("book_value",),
    "portfolio.risk": ("risk",),
    "pricing": ("Valuation", "evaluate", "price"),
    "sensitivities": ("Greeks", "greeks"),
    "solution": ("Solution", "solve"),
}
_MODULE_OF = {name: module for module, names in _PUBLIC.items() for name in names}

__version__ = "0.1.0"
__all__ = sorted(_MODULE_OF)


def __getattr__(name: str) -> Any:
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'jaxpricer' has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f"jaxpricer.{_MODULE_OF[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
