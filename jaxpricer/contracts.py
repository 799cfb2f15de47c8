"""The options. Each flattens to its `Terms`, which fix the shape of a computation, and its numeric fields."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxpricer.errors import InputError
from jaxpricer.fields import Fields, Numeric, Record, choice, number


class Terms(NamedTuple):
    style: str  # european, american, bermudan or perpetual
    knock: str | None = None  # in, out, or None with no barrier


def _nested_tuple(kind: Any) -> Any:
    return str(kind) if np.ndim(kind) == 0 else tuple(_nested_tuple(item) for item in kind)


def _schedule(name: str, times: Numeric) -> Fields:
    if np.ndim(times) == 0 or np.shape(times)[-1] == 0:
        raise InputError(f"{name} must be a list of at least one time, not {times!r}")
    return {name: times}


class Contract(Record):
    """`kind` is "call" or "put", or a list of them that broadcasts with the numeric fields."""

    kind: Any = eqx.field(static=True, converter=_nested_tuple)
    strike: Numeric = number("strike")

    @property
    def terms(self) -> Terms:
        return Terms(type(self).__name__.lower())

    def fields(self) -> Fields:
        kinds = np.asarray(self.kind)
        for kind in np.unique(kinds):
            choice("kind", str(kind), ("call", "put"))
        return {"sign": np.where(kinds == "call", 1.0, -1.0), "strike": self.strike}


class Perpetual(Contract):
    """Exercise at any time, with no expiry."""


class _Expiring(Contract):
    maturity: Numeric = number("maturity")

    def fields(self) -> Fields:
        return super().fields() | {"maturity": self.maturity}


class European(_Expiring):
    """Exercise at `maturity`, in years."""


class American(_Expiring):
    """Exercise at any time up to `maturity`."""


class Bermudan(_Expiring):
    """Exercise at `exercise_times` and at `maturity`."""

    exercise_times: Numeric = number("exercise_times")

    def fields(self) -> Fields:
        return super().fields() | _schedule("exercise_times", self.exercise_times)


class Barrier(_Expiring):
    """An option that is knocked in or out when the spot touches `lower` or `upper`.

    A knock-out pays `rebate` at the touch; a knock-in pays it at expiry if never touched. Monitoring is continuous
    without `monitoring_times`. A knock-out may have `style="american"`.
    """

    lower: Numeric = number("lower", default=None)
    upper: Numeric = number("upper", default=None)
    knock: str = eqx.field(static=True, default="out")
    rebate: Numeric = number("rebate", default=0.0)
    monitoring_times: Numeric = number("monitoring_times", default=None)
    style: str = eqx.field(static=True, default="european")

    @property
    def terms(self) -> Terms:
        return Terms(self.style, self.knock)

    def fields(self) -> Fields:
        choice("knock", self.knock, ("in", "out"))
        choice("style", self.style, ("european", "american"))
        if self.lower is None and self.upper is None:
            raise InputError("a barrier option needs lower, upper or both")
        barriers = {
            "barrier_lower": np.float64(0) if self.lower is None else self.lower,
            "barrier_upper": np.float64(np.inf) if self.upper is None else self.upper,
            "rebate": self.rebate,
        }
        dates = {} if self.monitoring_times is None else _schedule("monitoring_times", self.monitoring_times)
        return super().fields() | barriers | dates
