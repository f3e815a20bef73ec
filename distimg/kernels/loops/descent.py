"""The history of L-BFGS, in the form of Byrd, Nocedal and Schnabel: a direction takes two passes over it.

`rows` (slot, 2, n) holds each move and its preconditioned change of the pull, and `products` (slot, slot, 2)
those of both with each later change. The slots are a ring.
"""

from distimg.core.arrays import Array
from distimg.kernels.compiled import compiled, part


@part
def _dot(first: Array, second: Array) -> float:
    total = first[0] * second[0]
    for n in range(1, len(first)):
        total += first[n] * second[n]
    return float(total)


@compiled
def remember(
    rows: Array, products: Array, count: int, before: tuple[Array, ...], after: tuple[Array, ...], work: Array
) -> bool:
    """Add step number `count`, between two (point, pull, preconditioned pull), if the cost curves up."""
    for n in range(work.shape[1]):
        work[0, n] = after[0][n] - before[0][n]
        work[1, n], work[2, n] = before[2][n] - after[2][n], before[1][n] - after[1][n]
    if not (_dot(work[0], work[2]) > 0 and _dot(work[1], work[2]) > 0):
        return False
    slot = count % len(rows)
    for kind in range(2):
        for n in range(work.shape[1]):
            rows[slot, kind, n] = work[kind, n]
        for other in range(min(count + 1, len(rows))):
            products[other, slot, kind] = _dot(rows[other, kind], work[2])
    return True


@compiled
def direct(
    rows: Array, products: Array, count: int, pull: Array, downhill: Array, amounts: Array, direction: Array
) -> None:
    """Fill the direction for a pull, which is `downhill` when preconditioned. `amounts` is (slot, 2)."""
    size, oldest, last = len(rows), max(count - len(rows), 0), (count - 1) % len(rows)
    scale = products[last, last, 0] / products[last, last, 1] if count else 0.5
    for i in range(count - 1, oldest - 1, -1):
        left = _dot(rows[i % size, 0], pull)
        for j in range(i + 1, count):
            left -= products[i % size, j % size, 0] * amounts[j % size, 1]
        amounts[i % size, 1] = left / products[i % size, i % size, 0]
    for i in range(oldest, count):
        own, curved = products[i % size, i % size, 0], -_dot(rows[i % size, 1], pull)
        for j in range(oldest, count):
            curved += products[min(i, j) % size, max(i, j) % size, 1] * amounts[j % size, 1]
        left = own * amounts[i % size, 1] + scale * curved
        for j in range(oldest, i):
            left -= products[j % size, i % size, 0] * amounts[j % size, 0]
        amounts[i % size, 0] = left / own
    real = direction.dtype.type
    for n in range(len(direction)):
        direction[n] = real(scale) * downhill[n]
    for slot in range(count - oldest):
        along, against = real(amounts[slot, 0]), real(scale * amounts[slot, 1])
        for n in range(len(direction)):
            direction[n] += along * rows[slot, 0, n] - against * rows[slot, 1, n]
