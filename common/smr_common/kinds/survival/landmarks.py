"""The times that people ask about: round numbers, and whole years, months and weeks in the usual units.

Groups of times avoid straddling these, so that counts up to them are exact wherever the rules allow. The list is
fixed. If the analyst's own times took its place, two jobs a moment apart would isolate one event.
"""

import numpy as np

from smr_common.arrays import Floats
from smr_common.kinds.survival.exchanges import settled

# Each step, with the cost of one multiple of it. The cheaper a time, the sooner it gets its way.
_STEPS = {365.0: 0.25, 365.25: 0.5, 12.0: 0.8, 30.0: 1.5, 6.0: 2.0, 7.0: 3.0}
_STEPS |= {digit * 10.0**power: cost for power in range(-4, 9) for digit, cost in ((1, 1.0), (5, 1.5))}
_DEAREST = 30


def _ranked() -> tuple[Floats, Floats]:
    costs = {0.0: 0.0}
    for step, cost in _STEPS.items():
        for multiple in range(1, min(_DEAREST, int(_DEAREST / cost)) + 1):
            time = settled(step * multiple)
            costs[time] = min(cost * multiple, costs.get(time, np.inf))
    return np.array(sorted(costs)), np.array([costs[time] for time in sorted(costs)])


LANDMARKS, COSTS = _ranked()
# A time that exceeds a landmark only by rounding error is not after it.
EDGES = LANDMARKS * (1 + 1e-13)
