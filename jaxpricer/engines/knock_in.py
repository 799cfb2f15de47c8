"""A knock-in from a vanilla and a knock-out."""

from dataclasses import dataclass, field, replace
from typing import Self

from jaxpricer.engines.method import Layout, Leg, Method
from jaxpricer.fields import Fields, is_traced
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
        return replace(self, level=level, vanilla=self.vanilla.at(level), knock_out=self.knock_out.at(level))

    def for_tracing(self) -> Method:
        return replace(self, vanilla=self.vanilla.for_tracing())

    def refined(self) -> Method | None:
        finer = self.knock_out.refined()
        if finer is None:
            return None
        # The vanilla keeps to the levels that Europeans use, and so to their kernels.
        behind = finer.level >= self.vanilla.level + self.vanilla.level_step
        vanilla = self.vanilla.at(finer.level) if behind else self.vanilla
        return replace(self, level=finer.level, vanilla=vanilla, knock_out=finer)

    def legs(self, fields: Fields) -> list[Leg]:
        plain = {
            name: value for name, value in fields.items() if not name.startswith(("barrier", "monitoring", "rebate"))
        }
        cash_at_expiry = fields | {"cash": -fields["rebate"], "rebate": 0 * fields["rebate"]}
        return [Leg(self.vanilla, plain), Leg(self.knock_out, cash_at_expiry)]

    def combine(self, fields: Fields, legs: list[Fields]) -> Fields:
        vanilla, knock_out = legs
        found = {name: vanilla[name] - knock_out[name] for name in knock_out}
        price = hold_within(found["price"], 0.0) if is_traced(found) else found["price"].clip(min=0.0)
        return found | {"price": price, "error": vanilla["error"] + knock_out["error"]}
