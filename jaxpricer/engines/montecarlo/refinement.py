"""How many paths and time steps a simulation takes at first, and what it adds for a row that misses its tolerance.

The error is the sum of a sampling error, which only more paths reduce, and a bias, which only shorter steps and
narrower smoothing do. Shorter steps mean starting again, so the bias is dealt with first, while the paths are few. More
paths are then added to those that the row already has.
"""

import math
from typing import NamedTuple

# These are in tolerances. The bias may take the first of them, and paths are added with the aim of reaching the second.
_FOR_BIAS, _AIM = 0.35, 0.95
# The sampling error is predicted to fall as this power of the paths, which grow by at most this factor at a time. Both
# err towards too few paths, since more can be added and none are wasted.
_ORDER_OF_PATHS, _MOST_GROWTH = 0.65, 4
# The bias is predicted to fall as these powers of the length of a step, and of the width of the smoothing.
_ORDER_OF_STEPS, _ORDER_OF_SMOOTHING = 1.5, 4


class Level(NamedTuple):
    batches: int  # in each scrambling, for a row that starts at this level
    steps: int  # of the check, where steps are not exact; the price has twice as many
    smoothing: float  # in standard deviations


LEVELS = {
    -1: Level(1, 16, 0.7),
    0: Level(4, 32, 0.5),
    1: Level(16, 48, 0.42),
    2: Level(64, 96, 0.35),
    3: Level(256, 128, 0.3),
}
# Sobol points gain less in a basket's many dimensions, so it starts with more paths.
BASKET_LEVELS = {
    -1: Level(4, 12, 0.7),
    0: Level(16, 24, 0.5),
    1: Level(64, 32, 0.42),
    2: Level(256, 64, 0.35),
    3: Level(1024, 96, 0.3),
}


class Errors(NamedTuple):
    """Those of one row's price, in tolerances."""

    sampling: float
    bias: float
    least_bias: float  # what remains of the bias when its own sampling error is allowed for


class Resolution(NamedTuple):
    level: int
    batches: tuple[int, ...]  # the count in each scrambling at first, and then after each addition


def _rounded_up(batches: float) -> int:
    """To a power of two, or one and a half times that. Sobol points are most even at such counts."""
    power = 2 ** math.ceil(math.log2(batches))
    return power * 3 // 4 if power > 2 and batches <= power * 3 // 4 else power


def next_resolution(last: Resolution, errors: Errors, levels: dict[int, Level], has_steps: bool) -> Resolution | None:
    """None if the budget, which is the last of the levels, is spent or cannot help."""
    now, batches, finest = levels[last.level], last.batches[-1], max(levels)
    most_batches = levels[finest].batches

    def predicted_bias(level: int) -> float:
        if has_steps:
            return errors.bias * (now.steps / levels[level].steps) ** _ORDER_OF_STEPS
        return errors.bias * (levels[level].smoothing / now.smoothing) ** _ORDER_OF_SMOOTHING

    if not math.isfinite(errors.sampling + errors.bias):
        return None
    only_bias_can_fall = batches >= most_batches and errors.sampling < 1
    if last.level < finest and (errors.least_bias > _FOR_BIAS or only_bias_can_fall):
        enough = (level for level in range(last.level + 1, finest) if predicted_bias(level) <= _FOR_BIAS)
        return Resolution(next(enough, finest), (batches,))
    if batches >= most_batches or errors.least_bias > max(errors.sampling, 1):
        return None
    room = _AIM - errors.bias
    growth = min((errors.sampling / room) ** (1 / _ORDER_OF_PATHS), _MOST_GROWTH) if room > 0 else _MOST_GROWTH
    return Resolution(last.level, (*last.batches, min(_rounded_up(max(growth * batches, batches + 1)), most_batches)))
