"""A knock-in, from the contract with no barrier and a knock-out."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from jaxpricer.arrays import Numeric, is_traced, namespace
from jaxpricer.engines.case import Case
from jaxpricer.engines.method import Found, Layout, Leg, Method
from jaxpricer.engines.spectral.shared import SharedGrid, SpectralBook
from jaxpricer.numerics.guards import hold_within
from jaxpricer.pieces import KnockOut, Terms, Vanilla


def without_barrier(terms: Terms) -> Terms:
    payoff = Vanilla(terms.sign) if terms.is_vanilla else terms.payoff
    return replace(terms, payoff=payoff, barrier=None)


def as_knock_out(terms: Terms) -> Terms:
    return replace(terms, barrier=KnockOut(**vars(terms.barrier)))


@dataclass(frozen=True)
class InOutParity(Method):
    """The contract with no barrier, less a knock-out that pays at expiry what never touching takes away."""

    plain: Method = field(kw_only=True)
    knock_out: Method = field(kw_only=True)

    @property
    def layouts(self) -> tuple[Layout, ...]:  # type: ignore[override]
        return self.knock_out.layouts

    def by_row(self, case: Case) -> Any:
        return self.knock_out.by_row(case)

    def tolerance(self, accuracy: str) -> float:
        return self.knock_out.tolerance(accuracy)

    def at(self, level: int) -> Self:
        return replace(self, level=level, plain=self.plain.at(level), knock_out=self.knock_out.at(level))

    def for_tracing(self) -> Method:
        return replace(self, plain=self.plain.for_tracing())

    def second_attempt(self, case: Case) -> Method | None:
        finer = self.knock_out.second_attempt(case)
        return finer and replace(self, plain=self.plain.second_attempt(case) or self.plain, knock_out=finer)

    def share_of_move(self, case: Case) -> Numeric:
        return self.knock_out.share_of_move(case)

    def refined(self) -> Method | None:
        finer = self.knock_out.refined()
        if finer is None:
            return None
        # The plain leg keeps to the levels that Europeans use, and so to their kernels.
        behind = finer.level >= self.plain.level + self.plain.level_step
        plain = self._plain_beside(finer)
        return replace(self, level=finer.level, plain=plain.at(finer.level) if behind else plain, knock_out=finer)

    def divide(self, case: Case, count: int) -> list[tuple[Method, np.ndarray]] | None:
        parts = self.knock_out.divide(self._sides(case)[0], count)
        return parts and [(replace(self, knock_out=part, plain=self._plain_beside(part)), rows) for part, rows in parts]

    def _plain_beside(self, knock_out: Method) -> Method:
        """A plain side that needs a grid shares one where the knock-out does."""
        if isinstance(self.plain, SpectralBook | SharedGrid):
            return replace(knock_out, family=self.plain.family, level=self.plain.level)
        return self.plain

    def _sides(self, case: Case) -> tuple[Case, Case]:
        terms = as_knock_out(case.terms)
        assert terms.barrier is not None
        payoff: Any = terms.payoff
        lost = replace(
            terms,
            payoff=replace(payoff, cash=payoff.cash - terms.barrier.rebate),
            barrier=replace(terms.barrier, rebate=0 * terms.barrier.rebate),
            # Events pay the same with a touch and without, but can still end the contract.
            events=tuple(replace(event, payoff=event.payoff * 0.0) for event in terms.events),
        )
        return case._replace(terms=lost), case._replace(terms=without_barrier(case.terms))

    def legs(self, case: Case) -> list[Leg]:
        """The plain side is last, since it alone can have a leg for the costly derivatives."""
        lost, plain = self._sides(case)
        return [*self.knock_out.legs(lost), *self.plain.legs(plain)]

    def combine(self, case: Case, legs: list[Found]) -> Found:
        sides = self._sides(case)
        count = len(self.knock_out.legs(sides[0]))
        lost, plain = self.knock_out.combine(sides[0], legs[:count]), self.plain.combine(sides[1], legs[count:])
        price, xp = plain.price - lost.price, namespace((case, legs))
        # The difference of two nearly equal prices can round below zero.
        floor = xp.where(case.terms.is_never_negative() & (case.terms.payoff.parts()[1] >= 0), 0.0, -xp.inf)
        price = hold_within(price, floor) if is_traced((case, legs)) else price.clip(min=floor)
        derivatives = {name: plain.derivatives[name] - lost.derivatives[name] for name in lost.derivatives}
        return Found(price, plain.error + lost.error, (), derivatives)
