"""Simulation as a pricing method: the mean over independent scramblings, and its error.

Each scrambling is run twice on the same Brownian paths: once for the price, and once as a check, with half as many
steps and wider smoothing. The difference shows the bias of both. Where paths go exactly from date to date, only the
smoothing differs, and only the first few scramblings are checked.

An array of runs has the scramblings on its first axis and then their checks, which `_with_bias` replaces by one entry
for the bias. The error is a multiple of the scramblings' standard error, plus the size of that bias.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from operator import mul
from types import NoneType
from typing import ClassVar

import jax
import numpy as np

from jaxpricer.arrays import Columns, Numeric, namespace
from jaxpricer.engines import Case, Family, Method
from jaxpricer.engines.batching import Batching
from jaxpricer.engines.error_control import ByAccuracy, ErrorControl
from jaxpricer.engines.method import ROUNDING, Component, Outputs, derivative_order
from jaxpricer.engines.montecarlo.conditional import common_share
from jaxpricer.engines.montecarlo.paths import BATCH
from jaxpricer.engines.montecarlo.refinement import BASKET_LEVELS, LEVELS, Errors, Level, Resolution, next_resolution
from jaxpricer.engines.montecarlo.scrambling import Bounds, Sampling, Scrambling, pricer_for, sampled
from jaxpricer.models.capabilities import SimulationStep, VarianceAxis
from jaxpricer.models.leverage import WithLeverage
from jaxpricer.pieces.observables import Average, Returns

# Three standard errors become this many of their estimate from so few scramblings, by Student's distribution.
_SCRAMBLINGS, _STANDARD_ERRORS = 16, 3.59
# Where steps are exact, a check differs so little from its scrambling that this many are enough.
_CHECKS_OF_EXACT_STEPS = 4
# At first order the bias of the steps equals the difference from the check, and this many times that is allowed. A
# fitted leverage can be 40 in its wings, and the bias then falls only as the root of the step, which needs 2.4.
_BIAS_OF_STEPS, _BIAS_IF_ROUGH = 1.5, 3.0
# A payoff on an average or a sum of returns varies less, and so has tighter tolerances.
_TOLERANCES, _OF_SUMS = ByAccuracy(2e-3, 5e-4, 1e-4), ByAccuracy(5e-4, 1e-4, 3e-5)
OF_LOGNORMAL_BASKETS = ByAccuracy(5e-4, 5e-5, 1e-5)
# Between lognormal steps a barrier's bridge has little bias, and the longer the steps the less noise it leaves.
_FEWER_IF_BRIDGED = 4
# A traced call cannot refine, so it starts with at least the paths that one asset has at this level.
_TRACED_LEVEL = 1
# If the assets share less of their vol than this, smoothing leaves less noise in the Greeks than conditioning does.
_LEAST_COMMON_SHARE = 0.2
# A bias of third order differs between these two widths by a little more than its mean over them.
_ALTERNATE_WIDTHS = np.array([0.8, 1.2])
# By the order of a derivative, the share of it that the runs may all miss alike, as when one dimension decides them.
_UNSEEN_BIAS = (0.0, 1e-4, 1e-3)


def mean_and_error(runs: Numeric) -> tuple[Numeric, Numeric]:
    """`runs` has the scramblings on its first axis, and then their bias."""
    standard_error = runs[:-1].std(axis=0, ddof=1) / math.sqrt(_SCRAMBLINGS)
    return runs[:-1].mean(axis=0), _STANDARD_ERRORS * standard_error + abs(runs[-1])


@dataclass(frozen=True)
class MonteCarlo(Method):
    """A run is the mean over the paths of one scrambling. The components give the runs, and `combine` their mean.

    Attributes:
        is_traced: Whether it is under a caller's own transformation, so that its loops must have fixed lengths.
        refined_batches: As `Resolution.batches`, once a row has been refined.
    """

    is_traced: bool = False
    refined_batches: tuple[int, ...] = ()

    engine: ClassVar[str] = "montecarlo"
    scope: ClassVar[str] = "contracts with no early exercise, under a model that has a simulation step"
    observes: ClassVar[type] = object
    is_conditional: ClassVar[bool] = False
    is_controlled: ClassVar[bool] = False

    @classmethod
    def accepts(cls, family: Family) -> bool:
        return family.has(SimulationStep) and family.terms.exercise is None

    @property
    def _levels(self) -> dict[int, Level]:
        """The levels that it may use. The finest is too costly unless the model's steps are exact."""
        levels = BASKET_LEVELS if self.family.is_basket else LEVELS
        return levels if self.family.has_exact_steps else dict([*levels.items()][:-1])

    @property
    def _resolution(self) -> Resolution:
        return Resolution(self.level, self.refined_batches or (self._levels[self.level].batches,))

    @property
    def _paths(self) -> int:
        return _SCRAMBLINGS * self._resolution.batches[-1] * BATCH

    @property
    def _is_exact(self) -> bool:
        """Whether paths can go from one date to the next in a single step."""
        return self.family.has_exact_steps and not pricer_for(self.family).is_continuous(self.family)

    @property
    def _checks(self) -> int:
        """How many of the scramblings are run again to show the bias."""
        return 0 if self.is_conditional else _CHECKS_OF_EXACT_STEPS if self._is_exact else _SCRAMBLINGS

    @cached_property
    def _scrambling(self) -> Scrambling:
        names = Sampling(*(f"sampling_{name}" for name in Sampling.__annotations__))
        return Scrambling(
            replace(self.family, market=sampled(self.family.market, names)),
            bounds=Bounds(self._resolution.batches[-1], self._steps) if self.is_traced else None,
            has_only_stops=self._is_exact,
            is_conditional=self.is_conditional,
            is_controlled=self.is_controlled,
        )

    @property
    def _steps(self) -> int:
        """The number in a check. With none, a path goes straight from one date to the next."""
        if self._is_exact:
            return 0
        # A bridge is not exact across a jump, or for a basket's price, even where the steps are.
        is_bridged = self.family.is_lognormal and self.family.terms.barrier is not None and not self.family.is_basket
        return self._levels[self.level].steps // (_FEWER_IF_BRIDGED if is_bridged else 1)

    @property
    def _tolerances(self) -> ByAccuracy:
        family, terms = self.family, self.family.terms
        is_plain = terms.is_vanilla and terms.barrier is None and isinstance(terms.observable, Average | None)
        if family.is_basket and family.is_lognormal and is_plain:
            return OF_LOGNORMAL_BASKETS
        return _OF_SUMS if isinstance(terms.observable, Average | Returns) else _TOLERANCES

    def choose_batching(self) -> Batching:
        return replace(self._scrambling.batching, family=self.family)

    def choose_error_control(self) -> ErrorControl:
        return ErrorControl(
            self,
            self._tolerances,
            coarsest=min(self._levels),
            finest=max(self._levels),
            refine_by_row=self._refine_by_row,
            traced=replace(self, level=max(self.level, _TRACED_LEVEL - self.family.is_basket), is_traced=True),
        )

    def _refine_by_row(self, parts: list[Outputs], allowed: np.ndarray) -> list[Method | None]:
        """The next method for each row, from its sampling error and its bias. `refinement.py` has the rule."""
        runs = self._runs(parts)["price"] / allowed
        with_bias = self._with_bias(runs, order=0)
        bias, changes = abs(with_bias[-1]), runs[_SCRAMBLINGS:] - runs[: self._checks]
        noise = self._bias_factor * changes.std(axis=0, ddof=1) / math.sqrt(len(changes)) if len(changes) else 0.0
        by_row = map(Errors, mean_and_error(with_bias)[1] - bias, bias, bias - 2 * noise)
        resolutions = [next_resolution(self._resolution, errors, self._levels, not self._is_exact) for errors in by_row]
        return [one and replace(self, level=one.level, refined_batches=one.batches) for one in resolutions]

    @property
    def reused_components(self) -> int:
        return len(self._parts_of_runs) * (len(self._resolution.batches) - 1)

    def _widths(self, runs: np.ndarray) -> np.ndarray:
        """The factor on each run's smoothing."""
        return np.where(runs >= _SCRAMBLINGS, pricer_for(self.family).check_is_wider, 1.0)

    def _component(self, case: Case, runs: np.ndarray, first_batch: int, end_batch: int) -> Component:
        """The runs are numbered with the scramblings first, and then their checks."""
        sampling = Sampling(
            scrambling=runs % _SCRAMBLINGS,
            first_batch=first_batch,
            batches=end_batch - first_batch,
            steps=self._steps,
            halves_steps=(runs < _SCRAMBLINGS) & (not self._is_exact),
            smoothing=self._levels[self.level].smoothing * self._widths(runs),
        )
        sampling = jax.tree.map(lambda value: np.broadcast_to(value, runs.shape).astype(float), sampling)
        return Component(self._scrambling, case._replace(market=sampled(case.market, sampling)))

    @property
    def _parts_of_runs(self) -> list[np.ndarray]:
        """Checks with fewer steps run apart, or an accelerator would make them wait. They use the same kernel."""
        runs = np.arange(_SCRAMBLINGS + self._checks)
        return [runs] if self.is_traced or self._is_exact else np.split(runs, 2)

    def components(self, case: Case) -> list[Component]:
        """Those of the first paths, and then those of each addition."""
        additions = pairwise((0, *self._resolution.batches))
        parts = [runs.reshape(-1, *[1] * np.ndim(case.maturity)) for runs in self._parts_of_runs]
        return [self._component(case, runs, *batches) for batches in additions for runs in parts]

    def samples(self, case: Case) -> list[Component]:
        runs = np.arange(_SCRAMBLINGS).reshape(-1, *[1] * np.ndim(case.maturity))
        return [self._component(case, run, 0, self._resolution.batches[-1]) for run in runs]

    def _runs(self, parts: list[Outputs]) -> Columns:
        """The price and each derivative in every run, over all the paths.

        `parts` has one entry for each of `_parts_of_runs`, for the first paths and then for each addition of paths.
        Those entries are joined along the axis of runs, and the additions are averaged in proportion to their batches.
        """
        ends, count = self._resolution.batches, len(self._parts_of_runs)

        def joined(*by_part: Numeric) -> Numeric:
            additions = (namespace(by_part).concatenate(by_part[at : at + count]) for at in range(0, len(parts), count))
            return sum(map(mul, additions, np.diff(ends, prepend=0) / ends[-1]))

        return jax.tree.map(joined, *(part.by_name() for part in parts))

    @property
    def _bias_factor(self) -> float:
        is_rough = any(model.has(WithLeverage) and model.has(VarianceAxis) for model in self.family.models)
        return 1.0 if self._is_exact else _BIAS_IF_ROUGH if is_rough else _BIAS_OF_STEPS

    def _with_bias(self, runs: Numeric, order: int) -> Numeric:
        """The scramblings, and in place of their checks the bias that those show. `order` is the derivative's."""
        own, checks = runs[:_SCRAMBLINGS], runs[_SCRAMBLINGS:]
        bias = self._bias_factor * (checks - own[: len(checks)]).mean(axis=0, keepdims=True)
        return namespace(runs).concatenate([own, bias])

    def combine(self, case: Case, parts: list[Outputs]) -> Outputs:
        runs = {name: self._with_bias(values, derivative_order(name)) for name, values in self._runs(parts).items()}
        price, error = mean_and_error(runs["price"])
        derivatives = {name: mean_and_error(runs[name])[0] for name in parts[0].derivatives}
        return Outputs(price, error / case.size + ROUNDING, (), derivatives, runs)


@dataclass(frozen=True)
class ConditionalMonteCarlo(MonteCarlo):
    """For lognormal assets whose basket is seen only on dates. `conditional.py` has the method."""

    scope: ClassVar[str] = ""
    observes: ClassVar[type] = NoneType
    is_conditional: ClassVar[bool] = True

    @classmethod
    def accepts(cls, family: Family) -> bool:
        is_gaussian = family.is_lognormal and cls(family)._is_exact and not family.has_dividends
        return super().accepts(family) and is_gaussian and not family.is_spread

    @classmethod
    def declines(cls, case: Case) -> Numeric:
        return common_share(case) < _LEAST_COMMON_SHARE

    def _widths(self, runs: np.ndarray) -> np.ndarray:
        return _ALTERNATE_WIDTHS[runs % 2]

    def _with_bias(self, runs: Numeric, order: int) -> Numeric:
        """Only second derivatives are smoothed, so it has no checks. Their bias shows between alternate runs."""
        changes = runs[1::2] - runs[::2]
        # A change within twice its own noise shows nothing, and a bias that small is within the standard errors.
        seen = (abs(changes.mean(axis=0)) - 2 * changes.std(axis=0) / math.sqrt(len(changes) - 1)).clip(min=0.0)
        bias = _UNSEEN_BIAS[order] * abs(runs.mean(axis=0)) + (seen if order == 2 else 0.0)
        return namespace(runs).concatenate([runs, bias[None]])
