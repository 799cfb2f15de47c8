"""Simulation as a pricing method: the mean over independent scramblings, and its error.

Each scrambling is run twice on the same Brownian paths: once for the price, and once with half as many steps and wider
smoothing. The difference shows the bias of both.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jaxpricer.arrays import Numeric, namespace
from jaxpricer.engines import Case, Family, Method
from jaxpricer.engines.batching import Batching
from jaxpricer.engines.error_control import ByAccuracy, ErrorControl
from jaxpricer.engines.method import ROUNDING, Component, Outputs
from jaxpricer.engines.montecarlo.scrambling import Bounds, Sampled, Sampling, Scrambling, pricer_for
from jaxpricer.models.capabilities import SimulationStep, VarianceAxis
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.pieces.observables import Average, Returns

_SCRAMBLINGS, _STANDARD_ERRORS = 16, 3.0
# Where steps are exact, a check differs so little from its scrambling that this many are enough.
_CHECKS_OF_EXACT_STEPS = 4
# The check's smoothing is this much wider, which makes its bias 2.4 times as large.
_WIDER = 1.25
# At first order the bias of the steps equals the difference from the check, and this many times that is allowed. A
# fitted leverage can be 40 in its wings, and the bias then falls only as the root of the step, which needs 2.4.
_BIAS_OF_STEPS, _BIAS_IF_ROUGH = 1.5, 3.0
# A payoff on an average or a sum of returns varies less, and so has tighter tolerances.
_TOLERANCES, _OF_SUMS = ByAccuracy(2e-3, 5e-4, 1e-4), ByAccuracy(5e-4, 1e-4, 3e-5)
# Between exact steps a barrier's bridge has little bias, and the longer the steps the less noise it leaves.
_FEWER_IF_BRIDGED = 4
# A traced call cannot refine, so it starts at least at this level.
_TRACED_LEVEL = 1


class _Effort(NamedTuple):
    batches: int  # in each scrambling
    steps: int  # of the check, where steps are not exact; the price has twice as many
    smoothing: float  # in standard deviations


_EFFORTS = {
    -1: _Effort(1, 16, 0.7),
    0: _Effort(4, 32, 0.5),
    1: _Effort(16, 48, 0.42),
    2: _Effort(64, 96, 0.35),
    3: _Effort(256, 128, 0.3),
}


def mean_and_error(runs: Numeric) -> tuple[Numeric, Numeric]:
    """`runs` has the scramblings on its first axis, and then their checks."""
    own, checks = runs[:_SCRAMBLINGS], runs[_SCRAMBLINGS:]
    standard_error = own.std(axis=0, ddof=1) / math.sqrt(_SCRAMBLINGS)
    return own.mean(axis=0), _STANDARD_ERRORS * standard_error + abs((own[: len(checks)] - checks).mean(axis=0))


@dataclass(frozen=True)
class MonteCarlo(Method):
    """Under a caller's own transformation all the runs are one component, and its loops have fixed lengths."""

    is_traced: bool = False

    engine: ClassVar[str] = "montecarlo"
    scope: ClassVar[str] = "contracts with no early exercise, under a model that has a simulation step"
    observes: ClassVar[type] = object

    @classmethod
    def accepts(cls, family: Family) -> bool:
        return family.has(SimulationStep) and family.terms.exercise is None

    @property
    def _is_exact(self) -> bool:
        return self.family.model.has_exact_steps() and not pricer_for(self.family).is_continuous(self.family)

    @cached_property
    def _scrambling(self) -> Scrambling:
        names, effort = Sampling(*(f"sampling_{name}" for name in Sampling.__annotations__)), _EFFORTS[self.level]
        family = replace(self.family, market=Sampled(**vars(self.family.market), sampling=names))
        return Scrambling(family, bounds=Bounds(effort.batches, self._steps) if self.is_traced else None)

    @property
    def _steps(self) -> int:
        if self._is_exact:
            return 0
        is_bridged = self.family.model.has_exact_steps() and self.family.terms.barrier is not None
        return _EFFORTS[self.level].steps // (_FEWER_IF_BRIDGED if is_bridged else 1)

    def choose_batching(self) -> Batching:
        return replace(self._scrambling.batching, family=self.family)

    def choose_error_control(self) -> ErrorControl:
        return ErrorControl(
            self,
            _OF_SUMS if isinstance(self.family.terms.observable, Average | Returns) else _TOLERANCES,
            coarsest=min(_EFFORTS),
            finest=max(_EFFORTS) - (not self.family.model.has_exact_steps()),
            # Two levels share their first paths, so their agreement adds nothing.
            refined_error=lambda _case, estimate, _change: estimate,
            traced=replace(self, level=max(self.level, _TRACED_LEVEL), is_traced=True),
        )

    def components(self, case: Case) -> list[Component]:
        checks = _CHECKS_OF_EXACT_STEPS if self._is_exact else _SCRAMBLINGS
        effort, runs = _EFFORTS[self.level], np.arange(_SCRAMBLINGS + checks)
        is_check = runs >= _SCRAMBLINGS
        by_run = Sampling(
            scrambling=runs % _SCRAMBLINGS,
            batches=effort.batches,
            steps=self._steps,
            halves_steps=~is_check & (not self._is_exact),
            smoothing=effort.smoothing * np.where(is_check, _WIDER, 1.0),
        )
        by_run = jax.tree.map(lambda value: np.broadcast_to(value, runs.shape).astype(float), by_run)

        def component(index: Any) -> Component:
            sampling = jax.tree.map(lambda value: value[index], by_run)
            return Component(self._scrambling, case._replace(market=Sampled(**vars(case.market), sampling=sampling)))

        if self.is_traced:
            return [component((slice(None), *[None] * np.ndim(case.market.spot)))]
        return [component(slice(run, run + 1)) for run in runs]

    def _with_checks_at_the_bias(self, runs: Numeric) -> Numeric:
        """Move each check as far from its scrambling as the bias is taken to be."""
        is_rough = self.family.has(WithLeverage) and self.family.has(VarianceAxis)
        factor = 1.0 if self._is_exact else _BIAS_IF_ROUGH if is_rough else _BIAS_OF_STEPS
        own, checks = runs[:_SCRAMBLINGS], runs[_SCRAMBLINGS:]
        return namespace(runs).concatenate([own, checks + (factor - 1) * (checks - own[: len(checks)])])

    def combine(self, case: Case, parts: list[Outputs]) -> Outputs:
        runs = parts[0] if self.is_traced else jax.tree.map(lambda *each: namespace(each).stack(each), *parts)
        runs = jax.tree.map(self._with_checks_at_the_bias, runs)
        price, error = mean_and_error(runs.price)
        derivatives = {name: mean_and_error(values)[0] for name, values in runs.derivatives.items()}
        return Outputs(price, error / case.size + ROUNDING, (), derivatives, {"price": runs.price} | runs.derivatives)
