"""The search for the best fit: several starts, a second optimiser, a finer pricer, and outlier removal."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from jaxpricer.arrays import Numeric
from jaxpricer.calibration.parametric.descent import Descent, Objective, Optimiser, begin, descend
from jaxpricer.calibration.parametric.parameters import Bounds, Box, as_model
from jaxpricer.calibration.quotes.selection import Filters, Selection
from jaxpricer.calibration.quotes.surface import Surface
from jaxpricer.calibration.results import outliers
from jaxpricer.engines import Method
from jaxpricer.models import Model

Progress = Callable[[int, float], None]
_OUTLIER_ROUNDS = 6
# The default limits on steps, and the steps between reports of progress: for Levenberg-Marquardt, and for the others.
_LM_STEPS, _LM_STRETCH = 300, 25
_FIRST_ORDER_STEPS, _FIRST_ORDER_STRETCH = 3000, 100
# A fit is repeated on a finer pricer if the pricer's error exceeds both this share of the loss and this multiple of its
# tolerance. Less would compile a second kernel for a change that no quote could show.
_VISIBLE_ERROR, _TOLERANCES = 1e-4, 100


def finer_pricer(method: Method, loss: Numeric, pricer_error: Numeric) -> Method | None:
    """The pricer to use next, if this one's error shows in the loss."""
    tolerable = max(_VISIBLE_ERROR * float(loss), (_TOLERANCES * method.error_control.tolerance("standard")) ** 2)
    return method.error_control.refined() if pricer_error > tolerable and method.level < 2 else None


class Choices(NamedTuple):
    """The keywords of `calibrate`, checked."""

    filters: Filters
    engine: str = "auto"
    optimiser: Optimiser | None = None
    fixed: Mapping[str, float] | Collection[str] = ()
    bounds: Bounds | None = None
    feller_penalty: float = 0.0
    starts: int | None = None
    seed: int = 0
    max_steps: int | None = None
    progress: Progress | None = None

    def about_parameters(self) -> list[str]:
        """The flags that were given and that apply only to a parametric model."""
        given = {
            "--fix": self.fixed,
            "--bound": self.bounds,
            "--feller-penalty": self.feller_penalty,
            "--starts": (self.starts or 1) > 1,
            "--optimizer": self.optimiser and self.optimiser.chosen != "lm",
        }
        return [flag for flag, value in given.items() if value]


@dataclass(frozen=True)
class Search:
    method: Method
    box: Box
    choices: Choices

    def _descend(self, optimiser: Optimiser, surface: Surface, free: Numeric) -> Descent:
        """Run the compiled loop in stretches, so that progress can be shown and an interrupt heard."""
        objective = Objective(surface, self.box, np.float64(self.choices.feller_penalty))
        is_lm = optimiser.chosen == "lm"
        limit, stretch = (_LM_STEPS, _LM_STRETCH) if is_lm else (_FIRST_ORDER_STEPS, _FIRST_ORDER_STRETCH)
        limit = limit if self.choices.max_steps is None else self.choices.max_steps
        state = begin(optimiser, objective, free)
        for until in range(stretch, limit + stretch, stretch):
            state = descend(self.method, optimiser, objective, state, np.int64(min(until, limit)))
            if self.choices.progress:
                self.choices.progress(int(state.steps), float(state.best.loss) ** 0.5)
            if state.finished:
                break
        return state

    def run(self, surface: Surface, starts: Numeric) -> Descent:
        first = self.choices.optimiser or Optimiser("lm")
        loss_of = attrgetter("best.loss")
        best = min((self._descend(first, surface, free) for free in starts), key=loss_of)
        if not best.stationary and self.choices.optimiser is None and self.choices.max_steps is None:
            best = min(self._descend(Optimiser("lbfgs"), surface, best.best.free), best, key=loss_of)
        if finer := finer_pricer(self.method, best.best.loss, best.best.pricer_error):
            return replace(self, method=finer).run(surface, best.best.free[None])
        return best

    def model(self, state: Descent) -> Model:
        values = np.clip(state.best.parameters, self.box.low, self.box.high)
        return as_model(self.method.family.model, values, self.box.times)


def without_outliers(
    search: Search, selection: Selection, state: Descent, starts: Callable[[Surface], Numeric]
) -> tuple[Selection, Descent]:
    """Drop outliers and fit again. They may have pulled the fit away from good quotes, so each round judges all."""
    kept, excluded = selection, np.zeros(len(selection.rows), dtype=bool)
    for _ in range(_OUTLIER_ROUNDS):
        flagged = outliers.find_outliers(selection, selection.by_quote(state.best.vols))
        if (flagged == excluded).all() or (~flagged).sum() < 2 * search.box.unknowns:
            break
        kept, excluded = selection.without(flagged), flagged
        state = search.run(kept.surface, starts(kept.surface))
    return kept, state
