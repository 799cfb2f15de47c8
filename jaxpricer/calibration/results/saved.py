"""The parts of a saved fit that are more than plain values: its model, its quotes and its loss."""

import json
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from jaxpricer.curves import Curve
from jaxpricer.declarations.record import shape_of
from jaxpricer.models import MODELS, Model

# Quotes that share these are saved as one record, with a list for each other column.
_SHARED = ("maturity", "forward")
_LISTED = ("strike", "bid_vol", "ask_vol", "market_vol", "model_vol", "weight")
_POSITIVE = (*_SHARED, "strike", "market_vol", "weight")
# Vols and weights keep this many digits, which is far finer than a fit converges.
_DIGITS = 10
COARSEST_LEVEL, FINEST_LEVEL = -1, 2
MAX_MIXING = 2.0


class Loss(NamedTuple):
    """What a fit minimised, besides its quotes. A derivative through the fit needs it."""

    bounds: dict[str, tuple[float, float]]  # of each parameter that is not fixed
    fixed: tuple[str, ...] = ()
    feller_penalty: float = 0.0
    step_penalty: float = 0.0
    # For a grid: the error in vol that a quote of weight 1 allows, and the level of the forward equation's resolution.
    tolerance: float = 0.0
    level: int = 0
    # How a grid's upper limit grows in the wings. A fit that does not record it had none.
    ceiling_growth: float = 0.0

    def record(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value or name != "ceiling_growth"}


def loss_from(record: Mapping[str, Any]) -> Loss:
    penalties = {name: float(record[name]) for name in ("feller_penalty", "step_penalty", "tolerance")}
    penalties["ceiling_growth"] = float(record.get("ceiling_growth", 0.0))
    if not all(0 <= penalty < math.inf for penalty in penalties.values()):
        raise ValueError("a penalty or a tolerance must not be negative")
    if (level := record["level"]) not in range(COARSEST_LEVEL, FINEST_LEVEL + 1):
        raise ValueError(f"level must be from {COARSEST_LEVEL} to {FINEST_LEVEL}")
    bounds = {name: (float(low), float(high)) for name, (low, high) in record["bounds"].items()}
    return Loss(bounds, tuple(map(str, record["fixed"])), level=int(level), **penalties)


def _written(value: Any) -> Any:
    """A number, nested lists of them, or a curve's two lists."""
    if isinstance(value, Curve):
        return {"times": _written(value.times), "values": _written(value.values)}
    return np.asarray(value, dtype=float).tolist()


def _read(value: Any) -> Any:
    if isinstance(value, dict):
        return Curve(_read(value["times"]), _read(value["values"]))
    return np.array(value, dtype=float) if isinstance(value, list) else float(value)


def model_record(model: Model) -> dict[str, Any]:
    return {"model": model.name, "parameters": {name: _written(getattr(model, name)) for name in model.columns()}}


def model_from(record: Mapping[str, Any]) -> Model:
    if record["model"] not in MODELS:
        raise ValueError(f"model must be one of {', '.join(MODELS)}, not {record['model']!r}; or register your own")
    model = MODELS[record["model"]](**{name: _read(value) for name, value in record["parameters"].items()})
    if shape_of(model):
        raise ValueError("the parameters must be those of one model")
    return model


def as_json(record: Mapping[str, Any], quotes: pl.DataFrame | None) -> str:
    """The quotes come last, grouped by expiry."""
    if quotes is not None:
        listed = [name for name in _LISTED if name in quotes and quotes[name].count()]
        rounded = quotes.with_columns(pl.col(name).round_sig_figs(_DIGITS) for name in listed if name != "strike")
        record = {**record, "quotes": rounded.group_by(_SHARED, maintain_order=True).agg(listed).to_dicts()}
    return json.dumps(record, indent=2, allow_nan=False) + "\n"


def quotes_from(expiries: list[Mapping[str, Any]]) -> pl.DataFrame:
    parts: dict[str, list[np.ndarray]] = {name: [] for name in ("maturity", "strike", "forward", *_LISTED[1:])}
    for expiry in expiries:
        count = len(expiry["strike"])
        for name, column in parts.items():
            given = [expiry[name]] * count if name in _SHARED else expiry.get(name, [None] * count)
            column.append(np.array(given, dtype=float))
            if column[-1].shape != (count,):
                raise ValueError(f"the quotes of an expiry must have one {name} for each strike")
    columns = {name: np.concatenate([[], *column]) for name, column in parts.items()}
    if not all(len(columns[name]) and ((columns[name] > 0) & (columns[name] < np.inf)).all() for name in _POSITIVE):
        raise ValueError(f"every quote's {', '.join(_POSITIVE)} must be positive")
    return pl.DataFrame(columns, nan_to_null=True)
