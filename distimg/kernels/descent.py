"""L-BFGS with a preconditioner, which SciPy's does not take."""

from collections.abc import Callable

import numpy as np

from distimg.core.arrays import Array

MEMORY, WINDOW = 12, 4


@np.errstate(over="ignore", invalid="ignore")  # a step that overflows is turned down as any poor one is
def minimise(
    evaluate: Callable[[Array], tuple[float, Array]],
    precondition: Callable[[Array], Array],
    start: Array,
    tolerance: float,
    steps: int,
) -> tuple[Array, float]:
    """Step until WINDOW steps gain under `tolerance` of the cost. `evaluate` also gives −½ its gradient."""
    from distimg.kernels.loops.descent import direct, remember

    cost, pull = evaluate(start)
    here, costs, count = (start, pull, precondition(pull)), [cost], 0
    history = np.empty((MEMORY, 2, len(start)), start.dtype), np.empty((MEMORY, MEMORY, 2))
    direction, amounts, work = (
        np.empty_like(start),
        np.empty((MEMORY, 2)),
        np.empty((3, len(start)), start.dtype),
    )
    for _ in range(steps):
        direct(*history, count, *here[1:], amounts, direction)
        for length in (1, 0.3, 0.05, 0.005):
            cost, pull = evaluate(trial := here[0] + (direction if length == 1 else length * direction))
            if cost < costs[-1]:
                break
        else:
            break
        costs.append(cost)
        if len(costs) > WINDOW and costs[-1 - WINDOW] - cost < tolerance * cost:
            return trial, cost
        before, here = here, (trial, pull, precondition(pull))
        count += remember(*history, count, before, here, work)
    return here[0], costs[-1]
