"""Arithmetic Asians with the geometric Asian as a control variate.

The paths give the difference between the two payoffs, and the Fourier engine gives the geometric one's value. Under
Heston that cuts the standard error about tenfold. Under Black-Scholes, Sobol points alone do as well.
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
# An event that no path meets has a probability below about 3 / paths, and the payoffs differ there by perhaps a tenth.
_UNSEEN_GAP = 0.3


def _by_name(outputs: Outputs) -> Columns:
    return {"price": outputs.price} | outputs.derivatives


def _control_for(family: Family) -> GeometricFourier:
    return GeometricFourier(
        family.with_terms(observable=replace(average_of(family.names), geometric=True)), _CONTROL_LEVEL
    )


@dataclass(frozen=True)
class ControlledMonteCarlo(MonteCarlo):
    """Its first components are the control's."""

    scope: ClassVar[str] = ""
    observes: ClassVar[type] = Average
    is_controlled: ClassVar[bool] = True

    @classmethod
    def accepts(cls, family: Family) -> bool:
        pays = not (average_of(family.names).geometric or family.is_lognormal)
        return pays and super().accepts(family) and GeometricFourier.accepts(_control_for(family).family)

    @cached_property
    def _control(self) -> GeometricFourier:
        return _control_for(self.family)

    @property
    def _of_control(self) -> int:
        """The number of its components."""
        return 1 + self._control.is_compared

    @property
    def _uncontrolled(self) -> MonteCarlo:
        return MonteCarlo(self.family, self.level)

    def choose_error_control(self) -> ErrorControl:
        """A traced call could not do without a control that fails, so it never has one."""
        return replace(super().choose_error_control(), traced=self._uncontrolled.error_control.for_tracing())

    def _refine_by_row(self, parts: list[Outputs], allowed: np.ndarray) -> list[Method | None]:
        by_row = zip(super()._refine_by_row(parts, allowed), parts[0].error <= _MOST_CONTROL_ERROR, strict=True)
        return [finer if control_is_accurate else self._uncontrolled for finer, control_is_accurate in by_row]

    @property
    def reused_components(self) -> int:
        return self._of_control + super().reused_components

    def components(self, case: Case) -> list[Component]:
        return [*self._control.components(as_geometric(case)), *super().components(case)]

    def _runs(self, parts: list[Outputs]) -> Columns:
        control = _by_name(parts[0])
        return {name: runs + control[name] for name, runs in super()._runs(parts[self._of_control :]).items()}

    def combine(self, case: Case, parts: list[Outputs]) -> Outputs:
        """Far out of the money no path may pay, and the runs then all equal the control. That counts as bias."""
        combined, control = super().combine(case, parts), self._control.combine(case, parts[: self._of_control])
        assert combined.runs is not None
        unseen = np.minimum(control.price, _UNSEEN_GAP * case.size / self._paths)
        runs, share = {}, unseen / (control.price + 1e-300)
        for name, value in _by_name(control).items():
            *scramblings, bias = combined.runs[name]
            runs[name] = np.stack([*scramblings, abs(bias) + share * abs(value)])
        return combined._replace(error=combined.error + control.error + unseen / case.size, runs=runs)
