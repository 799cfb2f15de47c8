"""Pricing equations on an axis, as systems of ordinary differential equations in the time to expiry."""

from typing import NamedTuple

import numpy as np

from experiments.papers.axes import Axis


class System(NamedTuple):
    """u' = matrix u + sources exp(-decay t) from u = start, with the values ends exp(-decay t) at the two ends."""

    axis: Axis
    matrix: np.ndarray
    sources: np.ndarray
    decay: np.ndarray
    ends: np.ndarray
    start: np.ndarray

    @classmethod
    def of(cls, axis, operator, rate, ends, start):
        """Each end has a part that stays and a part that is discounted."""
        ends = np.array(ends, float)
        return cls(axis, operator[:, :-2], operator[:, -2:] @ ends, np.array([0.0, rate]), ends, start)

    def forcing(self, time):
        return self.sources @ np.exp(-self.decay * time)

    def read(self, values, time):
        return self.axis.reading @ np.append(values, self.ends @ np.exp(-self.decay * time))


def _black_scholes(axis, rate, vol, dividend_yield=0.0):
    spot = axis.inner[:, None]
    drift = (rate - dividend_yield) * spot * axis.first
    return 0.5 * vol**2 * spot**2 * axis.second + drift - rate * np.eye(*drift.shape)


def call(axis, strike, rate, vol, top=None):
    """Worth nothing at the lower end. The upper end is a far spot, `top`, or else a knock-out barrier."""
    ends = [[0, 0], [0, 0] if top is None else [top, -strike]]
    return System.of(axis, _black_scholes(axis, rate, vol), rate, ends, np.maximum(axis.inner - strike, 0))


def american_put(axis, strike, rate, vol, dividend_yield=0.0):
    """The equation where the put is held, on an axis from zero. Exercise is left to the time stepper."""
    operator = _black_scholes(axis, rate, vol, dividend_yield)
    return System.of(axis, operator, rate, [[strike, 0], [0, 0]], np.maximum(strike - axis.inner, 0))
