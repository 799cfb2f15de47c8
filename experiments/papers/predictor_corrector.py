"""Euler's predictor with the trapezoidal corrector, on fixed or adaptive steps.

`slope(time, values)` is the right-hand side, and every stage is held at or above `floor`.
"""

import numpy as np


def _attempt(slope, floor, now, values, step):
    here = slope(now, values)
    predicted = np.maximum(values + step * here, floor)
    corrected = np.maximum(values + step / 2 * (here + slope(now + step, predicted)), floor)
    return corrected, np.linalg.norm(corrected - predicted)


def fixed(slope, floor, values, time, steps):
    """Steps that are too long for stability give huge values, or NaN."""
    with np.errstate(over="ignore", invalid="ignore"):
        for done in range(steps):
            values = _attempt(slope, floor, done * time / steps, values, time / steps)[0]
    return values


def adaptive(slope, floor, values, time, tolerance):
    """The solution, and the number of steps tried. A step whose two stages differ by `tolerance` is halved."""
    now, step, attempts = 0.0, 1e-4 * time, 0
    while now < time:
        step, attempts = min(step, time - now), attempts + 1
        corrected, gap = _attempt(slope, floor, now, values, step)
        if gap < tolerance:
            now, values = now + step, corrected
            step *= (0.5 * tolerance / max(gap, 1e-3 * tolerance)) ** (1 / 3)
        else:
            step /= 2
    return values, attempts
