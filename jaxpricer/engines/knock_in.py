"""Knock-ins by in-out parity: the contract with no barrier (the plain side), less a knock-out.

Each side has a method of its own. `InOutParity` lists the components of both, and subtracts their results.

A knock-in pays its payoff at expiry after a touch, and otherwise its rebate. Its events pay either way. So

    knock-in = plain(payoff, events) - knock-out(payoff - rebate),

where the knock-out pays nothing at the touch. It keeps any `Redeem` events, which end it but pay nothing.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxpricer.arrays import is_traced, namespace
from jaxpricer.engines import Case, Family, Method
from jaxpricer.engines.batching import Batching
from jaxpricer.engines.error_control import ByAccuracy, ErrorControl
from jaxpricer.engines.finite_difference.engine import FiniteDifference
from jaxpricer.engines.method import Component, Outputs
from jaxpricer.engines.spectral.shared import SharedGrid, SpectralBook
from jaxpricer.numerics.guards import hold_within
from jaxpricer.pieces import KnockOut, Redeem, Terms, Vanilla


def without_barrier(terms: Terms) -> Terms:
    payoff = Vanilla(terms.sign) if terms.is_vanilla else terms.payoff
    return replace(terms, payoff=payoff, barrier=None)


def as_knock_out(terms: Terms) -> Terms:
    """Events pay the same with or without a touch, so only those that can end the contract are kept."""
    events = tuple(event for event in terms.events if isinstance(event, Redeem))
    return replace(
        terms, barrier=KnockOut(**vars(terms.barrier)), events=events, owed=None, state=terms.state if events else None
    )


def prices_both_sides(family: Family, knock_out: Method | None) -> bool:
    """Finite differences take the plain side as a knock-out with no levels, which saves compiling another kernel."""
    return isinstance(knock_out, FiniteDifference) and not family.terms.events


class _ParityErrorControl(ErrorControl):
    """The error control of `InOutParity`, which follows that of its knock-out."""

    def at(self, level: int) -> Method:
        plain, knock_out = (side.error_control.at(level) for side in (self.method.plain, self.method.knock_out))
        return replace(self.method, level=level, plain=plain, knock_out=knock_out)

    def for_tracing(self) -> Method:
        plain, knock_out = (side.error_control.for_tracing() for side in (self.method.plain, self.method.knock_out))
        return replace(self.method, plain=plain, knock_out=knock_out)

    def second_attempt(self, case: Case) -> Method | None:
        plain, finer = (side.error_control.second_attempt(case) for side in (self.method.plain, self.method.knock_out))
        return finer and replace(self.method, plain=plain or self.method.plain, knock_out=finer)

    def refined(self) -> Method | None:
        if (finer := self.method.knock_out.error_control.refined()) is None:
            return None
        # The plain side stays on the levels that Europeans use, so that it shares their compiled kernels.
        plain = self.method.plain_side_for(finer)
        if finer.level >= plain.level + plain.error_control.step:
            plain = plain.error_control.at(finer.level)
        return replace(self.method, level=finer.level, plain=plain, knock_out=finer)


@dataclass(frozen=True)
class InOutParity(Method):
    """The knock-out pays the payoff less the rebate, so that the difference pays the rebate if there is no touch."""

    plain: Method = field(kw_only=True)
    knock_out: Method = field(kw_only=True)

    def choose_batching(self) -> Batching:
        """Rows are grouped as their knock-outs are."""
        shared = self.knock_out.batching
        divide = shared.divide and self._divide
        return Batching(self.family, shared.layouts, shared.shared_cost, by_row=shared.by_row, divide=divide)

    def choose_error_control(self) -> ErrorControl:
        """The tolerance is the knock-out's, or with events the looser of the two sides'."""
        shared = self.knock_out.error_control
        tolerances = shared.tolerances
        if self.family.terms.events:
            tolerances = ByAccuracy(*map(max, tolerances, self.plain.error_control.tolerances))
        return _ParityErrorControl(self, tolerances, refined_error=shared.refined_error)

    def _divide(self, case: Case, count: int) -> list[tuple[Method, np.ndarray]] | None:
        """Rows share a grid wherever their knock-outs can."""
        divide = self.knock_out.batching.divide
        parts = divide and divide(self._sides(case)[0], count)
        return parts and [
            (replace(self, knock_out=part, plain=self.plain_side_for(part)), rows) for part, rows in parts
        ]

    def plain_side_for(self, knock_out: Method) -> Method:
        """The plain side's method, when the knock-out's changes to this one by refinement or by sharing a grid.

        A plain side that still has a barrier is a knock-out with no levels, as in `prices_both_sides`, and takes the
        same method. A spectral one keeps its family and its level, but shares a grid wherever the knock-out does.
        """
        if self.plain.family.terms.barrier is not None:
            return knock_out
        if isinstance(self.plain, SpectralBook | SharedGrid) and self.plain.family.has_simple_events:
            return replace(knock_out, family=self.plain.family, level=self.plain.level)
        return self.plain

    def _sides(self, case: Case) -> tuple[Case, Case]:
        """The cases of the knock-out and of the plain side."""
        terms = as_knock_out(case.terms)
        assert terms.barrier is not None
        payoff: Any = terms.payoff
        out_terms = replace(
            terms,
            payoff=replace(payoff, cash=payoff.cash - terms.barrier.rebate),
            barrier=replace(terms.barrier, rebate=0 * terms.barrier.rebate),
            events=tuple(replace(event, payoff=event.payoff * 0.0) for event in terms.events),
        )
        plain_terms = without_barrier(case.terms)
        if self.plain.family.terms.barrier is not None:
            nowhere = namespace(case).zeros_like(terms.barrier.lower)
            no_levels = replace(terms.barrier, lower=nowhere, upper=nowhere + np.inf, rebate=0 * terms.barrier.rebate)
            plain_terms = replace(terms, barrier=no_levels)
        return case._replace(terms=out_terms), case._replace(terms=plain_terms)

    def components(self, case: Case) -> list[Component]:
        """The plain side is last, since only it can have an optional component for the costly derivatives."""
        out_case, plain_case = self._sides(case)
        return [*self.knock_out.components(out_case), *self.plain.components(plain_case)]

    def combine(self, case: Case, parts: list[Outputs]) -> Outputs:
        sides = self._sides(case)
        count = len(self.knock_out.components(sides[0]))
        out, plain = self.knock_out.combine(sides[0], parts[:count]), self.plain.combine(sides[1], parts[count:])
        price, xp = plain.price - out.price, namespace((case, parts))
        # The difference of two nearly equal prices can round below zero.
        floor = xp.where(case.terms.is_never_negative() & (case.terms.payoff.parts()[1] >= 0), 0.0, -xp.inf)
        price = hold_within(price, floor) if is_traced((case, parts)) else price.clip(min=floor)
        derivatives = {name: plain.derivatives[name] - out.derivatives[name] for name in out.derivatives}
        return Outputs(price, plain.error + out.error, (), derivatives)
