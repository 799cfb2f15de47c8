"""The search for the best fit: several starts, a second optimiser, a finer pricer, and no wild quotes."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxpricer.arrays import Numeric
from jaxpricer.calibration.parametric.descent import Descent, Objective, Optimiser, begin, descend
from jaxpricer.calibration.parametric.parameters import Box, as_model
from jaxpricer.calibration.quotes.selection import Selection
from jaxpricer.calibration.quotes.surface import Surface
from jaxpricer.calibration.results import outliers
from jaxpricer.engines.method import Method
from jaxpricer.models import Model

Progress = Callable[[int, float], None]
_WILD_ROUNDS = 6
# By default, the most steps and how many run between two reports of progress: for Levenberg-Marquardt, and for others.
_STEPS, _FIRST_ORDER_STEPS = (300, 25), (3000, 100)
# A fit is run again on a finer pricer if that one's error is above this share of the loss, and above the vol error that
# this many times its tolerance makes. Less would compile a second kernel for a change that no quote could show.
_VISIBLE_NOISE, _TOLERANCES = 1e-4, 100


def finer_pricer(method: Method, loss: Numeric, noise: Numeric) -> Method | None:
    """The pricer to use next, if this one's error shows in the loss."""
    tolerable = max(_VISIBLE_NOISE * float(loss), (_TOLERANCES * method.tolerance("standard")) ** 2)
    return method.refined() if noise > tolerable and method.level < 2 else None


@dataclass(frozen=True)
class Search:
    method: Method
    optimiser: Optimiser | None
    box: Box
    feller_penalty: float
    max_steps: int | None
    progress: Progress | None

    def _descend(self, optimiser: Optimiser, surface: Surface, free: Numeric) -> Descent:
        """Run the compiled loop in stretches, so that progress can be shown and an interrupt heard."""
        objective = Objective(surface, self.box, np.float64(self.feller_penalty))
        limit, stretch = _STEPS if optimiser.chosen == "lm" else _FIRST_ORDER_STEPS
        limit = limit if self.max_steps is None else self.max_steps
        state = begin(optimiser, objective, free)
        for until in range(stretch, limit + stretch, stretch):
            state = descend(self.method, optimiser, objective, state, np.int64(min(until, limit)))
            if self.progress:
                self.progress(int(state.steps), float(state.best.loss) ** 0.5)
            if state.finished:
                break
        return state

    def run(self, surface: Surface, starts: Numeric) -> Descent:
        first = self.optimiser or Optimiser("lm")
        best = min((self._descend(first, surface, free) for free in starts), key=lambda state: state.best.loss)
        if not best.stationary and self.optimiser is None and self.max_steps is None:
            best = min(
                self._descend(Optimiser("lbfgs"), surface, best.best.free), best, key=lambda state: state.best.loss
            )
        if finer := finer_pricer(self.method, best.best.loss, best.best.noise):
            return replace(self, method=finer).run(surface, best.best.free[None])
        return best

    def model(self, state: Descent) -> Model:
        values = np.clip(state.best.parameters, self.box.low, self.box.high)
        return as_model(self.method.family.model, values, self.box.times)


def without_wild_quotes(
    search: Search, selection: Selection, state: Descent, starts: Callable[[Surface], Numeric]
) -> tuple[Selection, Descent]:
    """Set wild quotes aside and fit afresh. They may have dragged the fit from good ones, so all are judged again."""
    kept, wild = selection, np.zeros(len(selection.rows), dtype=bool)
    for _ in range(_WILD_ROUNDS):
        found = outliers.wild_quotes(selection, selection.by_quote(state.best.vols))
        if (found == wild).all() or (~found).sum() < 2 * search.box.unknowns:
            break
        kept, wild = selection.without(found), found
        state = search.run(kept.surface, starts(kept.surface))
    return kept, state
