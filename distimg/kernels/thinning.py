"""Fewer visibilities that give the same image: averaging in frequency, with no smearing.

Within the image, a short baseline's fringe turns so slowly over the band that a few channels determine it in
all. The visibilities of the others are moved onto those few with the weights of that interpolation.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from distimg.core.arrays import Array

# Longer runs of channels save little more, and cost more to move.
LONGEST_RUN = 32
# Baselines share their channels if their delays are within this factor.
STEP = 2**0.5
# Keeping more of the channels than this saves the gridder less than the move costs.
WORTH = 0.75
ROWS_AT_ONCE = 2**13


def interpolation(frequencies: Array, delay: float, error: float) -> tuple[Array, Array]:
    """Some channels, and the weights (channel, those) that give from them any fringe of up to `delay`.

    `error` is the rms over the delays. The channel that is known worst joins next: a pivoted Cholesky factor.
    """
    covariance = np.sinc(2 * delay * np.subtract.outer(frequencies, frequencies))
    left, kept = covariance.copy(), []
    while left[(worst := left.diagonal().argmax()), worst] > error**2:
        kept.append(worst)
        left -= np.outer(left[worst], left[worst] / left[worst, worst])
    return np.array(kept), np.linalg.solve(covariance[np.ix_(kept, kept)], covariance[kept]).T


def thin(visibilities: Array, delays: Array, frequencies: Array, error: float, threads: int = 1) -> None:
    """Make zeros of most visibilities (row, channel), given each row's largest delay in the image."""
    if not (span := np.ptp(frequencies)):
        return
    # Under this delay, one channel stands for all.
    least = error / span
    steps = np.ceil(np.log(np.maximum(delays / least, 1)) / np.log(STEP)).astype(np.int16)
    order, counts = np.argsort(steps, kind="stable"), np.bincount(steps)
    classes = [
        (least * STEP**step, rows)
        for step, rows in enumerate(np.split(order, np.cumsum(counts)))
        if len(rows)
    ]
    for run in np.array_split(np.arange(len(frequencies)), -(-len(frequencies) // LONGEST_RUN)):
        part, moves = visibilities[:, run[0] : run[-1] + 1], []
        for delay, rows in classes:
            kept, weights = interpolation(frequencies[run], delay, error)
            if len(kept) > WORTH * len(run):
                break
            move = np.zeros((len(run), len(run)), part.dtype)
            move[:, kept] = weights
            moves += [(part, rows[at : at + ROWS_AT_ONCE], move) for at in range(0, len(rows), ROWS_AT_ONCE)]
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda each: _move(*each), moves))


def _move(visibilities: Array, rows: Array, move: Array) -> None:
    visibilities[rows] = visibilities[rows] @ move
