"""How an ideal filter would do on the random scenes: one that is told each transmitter's covariance.

python workflows/trials/ideal.py [--first 0] [--count 300]

No filter can leave less noise than the Cramér-Rao bound under that covariance. So the twin is given just that
much more noise, with no RFI and the same weights, and is judged as the default filter is.
"""

import argparse

import numpy as np
from drawing import draw
from judging import broken_rules, read_fluxes

import distimg
from distimg.core.options import Resources
from distimg.pipeline.cluster.connect import connect
from distimg.simulate import Scene, simulate

INTEGRATIONS, DIRECTIONS = 8, 32


def least_noise(scene, random):
    """Over the twin's, for sources in random directions, with the noise powers unknown."""
    truth, information = simulate(Scene.parse(scene)).truth, []
    size = len(truth.header.antennas)
    for integration in random.choice(scene["epochs"], min(INTEGRATIONS, scene["epochs"]), replace=False):
        signatures = truth.signatures(integration, 0)
        inverse = np.linalg.inv(np.eye(size) + signatures @ signatures.conj().T)
        sources = np.exp(2j * np.pi * random.random((size, DIRECTIONS)))
        shared = np.abs(inverse @ sources) ** 2
        lost = np.vecdot(shared, np.linalg.solve(np.abs(inverse) ** 2, shared), axis=0)
        information.append(np.vecdot(sources, inverse @ sources, axis=0).real ** 2 - lost)
    return float(np.sqrt(size * (size - 1) / np.mean(information)))


def is_right(trial):
    random = np.random.default_rng(trial.seed)
    factor, twin = least_noise(trial.scene, random), distimg.simulate(trial.twin).load()
    # Of a visibility, from the receivers alone.
    rms = np.sqrt(max(factor**2 - 1, 0) / Scene.parse(trial.scene).sample_count / 2)
    upper = np.triu(rms * random.normal(size=(*twin.covariance.shape, 2)).view(complex)[..., 0], 1)
    noisier = twin.assign(covariance=twin.covariance + (upper + upper.conj().swapaxes(-1, -2)))
    reference, result = (distimg.image(each, filter="none", **trial.options) for each in (twin, noisier))
    expected, found = (read_fluxes(each, trial.directions) for each in (reference, result))
    return "off" not in broken_rules(expected, reference.rms.values[:, None], found, found, True), factor


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--count", type=int, default=300)
    args = parser.parse_args()
    trials = [draw(seed) for seed in range(args.first, args.first + args.count)]
    with connect(Resources(threads=1)):
        results = {trial.seed: is_right(trial) for trial in trials if trial.scene["interferers"]}
    for seed, (right, factor) in results.items():
        if not right:
            print(f"- {seed} is off, at {factor:.2f} times the noise")
    print(
        f"{sum(right for right, _ in results.values())} of {len(results)} scenes with transmitters are right."
    )


if __name__ == "__main__":
    main()
