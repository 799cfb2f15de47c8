"""Arithmetic Asians with the geometric Asian as a control variate.

The paths give the arithmetic payoff less the geometric one, by `observables.ControlledAveragePricer`. The Fourier
engine gives the geometric Asian's value, which is called the control, and that is added back. Under Heston it cuts the
standard error about tenfold. Under Black-Scholes, Sobol points alone do as well.

A run is the mean over the paths of one scrambling, and the spread of the runs gives the standard error.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from jaxpricer.arrays import Columns
from jaxpricer.engines import Case, Family, Method
from jaxpricer.engines.averages.fixings import as_geometric, average_of
from jaxpricer.engines.averages.geometric import GeometricFourier
from jaxpricer.engines.error_control import ErrorControl
from jaxpricer.engines.method import Component, Outputs
from jaxpricer.engines.montecarlo.engine import MonteCarlo
from jaxpricer.pieces import Average

# The control is not refined, so it starts a level up. A row whose control has a larger error than this does without.
_CONTROL_LEVEL, _MOST_CONTROL_ERROR = 1, 1e-6
# An event that no path reaches has a probability below about the first of these over the number of paths. The two
# payoffs differ there by about the second, as a fraction of the strike.
_RULE_OF_THREE, _PAYOFFS_APART = 3.0, 0.1


def _control_for(family: Family) -> GeometricFourier:
    return GeometricFourier(
        family.with_terms(observable=replace(average_of(family.names), geometric=True)), _CONTROL_LEVEL
    )


@dataclass(frozen=True)
class ControlledMonteCarlo(MonteCarlo):
    """Its components are those of the control, and then those of the simulation."""

    scope: ClassVar[str] = ""  # that of `MonteCarlo` covers it
    observes: ClassVar[type] = Average
    is_controlled: ClassVar[bool] = True

    @classmethod
    def accepts(cls, family: Family) -> bool:
        is_useful = not (average_of(family.names).geometric or family.is_lognormal)
        return is_useful and super().accepts(family) and GeometricFourier.accepts(_control_for(family).family)

    @cached_property
    def _control(self) -> GeometricFourier:
        return _control_for(self.family)

    @property
    def _control_components(self) -> int:
        """The control has a second component if the average is continuous, which checks the first."""
        return 1 + self._control.is_compared

    @property
    def _uncontrolled(self) -> MonteCarlo:
        return MonteCarlo(self.family, self.level)

    def choose_error_control(self) -> ErrorControl:
        """A traced call could not do without a control that fails, so it never has one."""
        return replace(super().choose_error_control(), traced=self._uncontrolled.error_control.for_tracing())

    def _refine_by_row(self, parts: list[Outputs], allowed: np.ndarray) -> list[Method | None]:
        """As for any simulation, except that more paths could not mend an inaccurate control."""
        by_row = zip(super()._refine_by_row(parts, allowed), parts[0].error <= _MOST_CONTROL_ERROR, strict=True)
        return [finer if control_is_accurate else self._uncontrolled for finer, control_is_accurate in by_row]

    @property
    def reused_components(self) -> int:
        return self._control_components + super().reused_components

    def components(self, case: Case) -> list[Component]:
        return [*self._control.components(as_geometric(case)), *super().components(case)]

    def _runs(self, parts: list[Outputs]) -> Columns:
        """The price and each derivative in every run, with the control's added back."""
        control = parts[0].by_name()
        return {name: runs + control[name] for name, runs in super()._runs(parts[self._control_components :]).items()}

    def combine(self, case: Case, parts: list[Outputs]) -> Outputs:
        """As for any simulation, with two more errors: the control's own, and one for events that no path reached.

        Far out of the money no path may pay. Every run then equals the control and shows no error, though the control
        is the value of the wrong option. So up to a small amount of the control's price counts as bias, and so does the
        same share of each of its Greeks.
        """
        combined, control = super().combine(case, parts), self._control.combine(case, parts[: self._control_components])
        assert combined.runs is not None
        unseen = np.minimum(control.price, _RULE_OF_THREE / self._paths * _PAYOFFS_APART * case.size)
        runs, share = {}, unseen / (control.price + 1e-300)
        for name, value in control.by_name().items():
            *scramblings, bias = combined.runs[name]  # the combined runs end with their bias
            runs[name] = np.stack([*scramblings, abs(bias) + share * abs(value)])
        return combined._replace(error=combined.error + control.error + unseen / case.size, runs=runs)
