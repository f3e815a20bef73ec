"""L-BFGS with a preconditioner, which SciPy's does not take."""

from collections.abc import Callable

import numpy as np

from distimg.core.arrays import Array

MEMORY, WINDOW = 12, 4
_UPPER = np.triu(np.ones((MEMORY, MEMORY)))


class _History:
    """The last steps, in the form of Byrd, Nocedal and Schnabel: a direction is two matrix products.

    Those use `dot`, as `@` holds the GIL if its result is short.
    """

    def __init__(self, like: Array) -> None:
        self._rows = np.empty((MEMORY, 2, len(like)), like.dtype)  # each move, and its preconditioned change
        self._products = np.zeros((MEMORY, MEMORY, 2))  # of each with each later change of the pull
        self._count, self._scale = 0, 0.5

    def _known(self) -> Array:
        return self._rows[: self._count].reshape(-1, self._rows.shape[2])

    def add(self, move: Array, change: Array, preconditioned: Array) -> None:
        if move.dot(change) > 0 and preconditioned.dot(change) > 0:
            slot, self._count = self._count % MEMORY, self._count + 1
            self._rows[slot] = move, preconditioned
            self._products[: self._count, slot] = products = self._known().dot(change).reshape(-1, 2)
            self._scale = float(products[slot, 0] / products[slot, 1])

    def direction(self, pull: Array, preconditioned: Array) -> Array:
        if not self._count:
            return self._scale * preconditioned
        order = np.arange(max(self._count - MEMORY, 0), self._count) % MEMORY
        upper = _UPPER[: len(order), : len(order)]
        moves, changes = self._products[order[:, None], order].transpose(2, 0, 1) * upper
        along, inverse = self._known().dot(pull).reshape(-1, 2)[order], np.linalg.inv(moves)
        first, amounts = inverse @ along[:, 0], np.empty((len(order), 2), pull.dtype)
        curved = changes @ first + first @ changes - changes.diagonal() * first - along[:, 1]
        amounts[order, 0] = (moves.diagonal() * first + self._scale * curved) @ inverse
        amounts[order, 1] = -self._scale * first
        return self._scale * preconditioned + amounts.ravel() @ self._known()


@np.errstate(over="ignore", invalid="ignore")  # a step that overflows is turned down as any poor one is
def minimise(
    evaluate: Callable[[Array], tuple[float, Array]],
    precondition: Callable[[Array], Array],
    start: Array,
    tolerance: float,
    steps: int,
) -> tuple[Array, float]:
    """Step until WINDOW steps gain under `tolerance` of the cost. `evaluate` also gives −½ its gradient."""
    point, (cost, pull), history = start, evaluate(start), _History(start)
    costs, downhill = [cost], precondition(pull)
    for _ in range(steps):
        direction = history.direction(pull, downhill)
        for length in (1, 0.3, 0.05, 0.005):
            lower, after = evaluate(trial := point + length * direction)
            if lower < cost:
                break
        else:
            break
        costs.append(lower)
        if len(costs) > WINDOW and costs[-1 - WINDOW] - lower < tolerance * lower:
            return trial, lower
        history.add(trial - point, pull - after, downhill - (downhill := precondition(after)))
        point, cost, pull = trial, lower, after
    return point, cost
