"""A knock-in from a vanilla and a knock-out."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax.numpy as jnp

from jaxpricer.engines.method import Layout, Method, Value
from jaxpricer.fields import SCHEDULES, Fields
from jaxpricer.numerics.guards import hold_within


@dataclass(frozen=True)
class KnockIn(Method):
    """The vanilla, less a knock-out whose payoff is the vanilla's minus the rebate."""

    vanilla: Method = field(kw_only=True)
    knock_out: Method = field(kw_only=True)

    @property
    def layouts(self) -> tuple[Layout, ...]:  # type: ignore[override]
        return self.knock_out.layouts

    @property
    def row_fields(self) -> frozenset[str] | None:
        return self.knock_out.row_fields

    def tolerance(self, accuracy: str) -> float:
        return self.knock_out.tolerance(accuracy)

    def at(self, level: int) -> Self:
        vanilla = self.vanilla.at(level).for_tracing()
        return replace(self, level=level, vanilla=vanilla, knock_out=self.knock_out.at(level))

    def refined(self) -> Method | None:
        finer = self.knock_out.refined()
        return None if finer is None else self.at(finer.level)

    def value(self, fields: Fields) -> Value:
        knock_out = self.knock_out.value(fields | {"cash": -fields["rebate"], "rebate": 0 * fields["rebate"]})
        plain = {name: value for name, value in fields.items() if not name.startswith(("barrier", "monitoring"))}
        vectors = (self.vanilla.row_fields or plain.keys()) - set(SCHEDULES)
        vanilla = self.vanilla.value(
            plain | {name: jnp.broadcast_to(plain[name], plain["spot"].shape) for name in vectors}
        )
        return Value(hold_within(vanilla.price - knock_out.price, 0.0), vanilla.error + knock_out.error)
