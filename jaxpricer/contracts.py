"""The options. Each flattens to its `Terms`, which fix the shape of a computation, and its numeric fields."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxpricer.errors import InputError
from jaxpricer.fields import Fields, Numeric, Record, check_length, choice, number, shape_of
from jaxpricer.kinds import Kinds


class Terms(NamedTuple):
    style: str  # european, american, bermudan or perpetual
    knock: str | None = None  # in, out, or None with no barrier


def _schedule(name: str, times: Numeric) -> Fields:
    if np.ndim(times) == 0 or np.shape(times)[-1] == 0:
        raise InputError(f"{name} must be a list of at least one time, not {times!r}")
    check_length(name, times)
    return {name: times}


class Contract(Record):
    """`kind` is "call" or "put", or a list of them that broadcasts with the numeric fields."""

    kind: Any = eqx.field(converter=Kinds.of)
    strike: Numeric = number("strike")

    @property
    def terms(self) -> Terms:
        return Terms(type(self).__name__.lower())

    def fields(self) -> Fields:
        return {"sign": vars(self)["kind"].signs(), "strike": self.strike}

    def __check_init__(self) -> None:
        if vars(self)["kind"].word is None:
            others = {name: value for name, value in self.fields().items() if name != "sign"}
            vars(self)["kind"] = vars(self)["kind"].spread_over(shape_of(others))


def _read_kind(option: Contract) -> Any:
    kind = vars(option)["kind"]
    return kind.words() if isinstance(kind, Kinds) else kind


# The pytree holds `Kinds`, and the attribute reads as the words that were given.
Contract.kind = property(_read_kind, lambda option, kind: vars(option).update(kind=kind))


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
