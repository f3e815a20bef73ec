"""Find and count the transmitters in a scan, and keep only those that sky cannot be."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distimg.core.arrays import Array
from distimg.kernels.matrices import ratio, squared
from distimg.kernels.smeared.fit import refine
from distimg.kernels.smeared.identify import Verdict, identify
from distimg.kernels.smeared.model import Transmitter
from distimg.kernels.smeared.scan import Scan, SlowSky
from distimg.kernels.smeared.screen import far_delayed, low_in_rank, phases_advance, unevenly_loud
from distimg.kernels.smeared.start import Starter

# And at most one for every so many antennas.
MAX_TRANSMITTERS, ANTENNAS_EACH = 10, 3
# Fitting noise lowers χ² by up to 2 for each antenna and matrix. A transmitter must do better.
NOISE_FIT = 2.0
# One that is not yet proven must do this many times better, and take this fraction of all that is left.
# Noise does not do the first, nor a strong transmitter's own noise the second.
SURELY, DOMINANT = 2.5, 0.2
# A fit is a mixture until the other strong transmitters are in it too, so a few may await their proof.
MAX_UNPROVEN = 3
# The visibilities of two transmitters correlate by about 1 / p, and those of two halves of one by far more.
ALIKE = 0.15
# Of a fit: the fraction of χ² that its last steps may still gain, and the most steps.
TRIAL, ROUGHLY, CLOSELY, FULLY = (0.02, 12), (0.02, 40), (0.005, 80), (5e-4, 80)


@dataclass(frozen=True, eq=False)
class Found:
    """The outcome for one scan."""

    transmitters: list[Transmitter]
    variance: float  # of a visibility of unit weight on the median baseline, after they are gone
    quiet: float  # the variance's lower quartile over the baselines
    doubtful: bool  # something that is not noise is left, and it could be sky
    outshone: bool  # the sky is brighter than they are
    fast: Array  # the fast part of all that is not proven to be them
    fast_fraction: Array  # (integration, channel, baseline) of the variance of noise that is in that
    sky: Array | None  # the slow part, if there are transmitters


class Search:
    """Transmitters are added one at a time, strongest first, and all are fitted together after each."""

    def __init__(self, scan: Scan, known: Sequence[Transmitter] = ()) -> None:
        self.scan, self.slow = scan, SlowSky(scan)
        self._take(list(known))

    def _take(self, transmitters: list[Transmitter]) -> None:
        """Measure the noise in what these leave."""
        scan, slow, self.transmitters = self.scan, self.slow, transmitters
        self.left = scan.values - sum(each.visibilities(scan) for each in transmitters)
        self.left *= (scan.weight > 0)[:, :, None]
        self.fast = self.left - slow.part(self.left, slow.free)
        # Data without noise still have their rounding.
        rounding = 1e-13 * float((squared(scan.values).mean(axis=2) * scan.weight).mean())
        variances = np.maximum(slow.variances(self.fast), rounding + np.finfo(np.float32).tiny)
        self.quiet, self.variance = np.quantile(variances, [0.25, 0.5]).tolist()
        self.unexplained = float(variances.mean())
        self._modes: Array | None = None

    @property
    def modes(self) -> Array:
        """Of the sky in what is left."""
        if self._modes is None:
            self._modes = self.slow.modes(self.slow.power(self.left, self.variance))
        return self._modes

    def anything_left(self) -> bool:
        """A quick test of whether more is left than noise and slow sky."""
        root = np.sqrt(self.scan.weight)[:, :, None]
        fast = self.fast * root
        return (
            phases_advance(fast if len(fast) > 2 else self.left * root)
            or unevenly_loud(fast, self.slow.fast_fraction)
            or low_in_rank(fast)
            or (self.scan.only_field and far_delayed(self.left * root))
        )

    def run(self) -> Found:
        """Search blindly."""
        if not self.anything_left():
            return self._found([], False)
        starter, limit = Starter(self.scan), min(MAX_TRANSMITTERS, self.scan.uvw.shape[1] // ANTENNAS_EACH)
        while self._grow(starter) and len(self.transmitters) < limit and self.anything_left():
            pass
        self._converge()
        self._prune()
        identified = [identify(each, self.scan, starter) for each in self.transmitters]
        doubtful = any(verdict != Verdict.RFI for _, verdict in identified)
        if any(verdict == Verdict.NOISE for _, verdict in identified):
            self._take([each for each, verdict in identified if verdict != Verdict.NOISE])
            self._converge()
            identified = [identify(each, self.scan, starter) for each in self.transmitters]
        self.transmitters = [each for each, _ in identified]
        return self._found([each for each, verdict in identified if verdict == Verdict.RFI], doubtful)

    def polish(self) -> Found:
        """Fit the known transmitters again, as after a sky model has been taken from the data."""
        self._converge(2)
        return self._found(self.transmitters, False)

    def _found(self, proven: list[Transmitter], doubtful: bool) -> Found:
        unproven = sum(each.visibilities(self.scan) for each in self.transmitters if each not in proven)
        fast, fraction = self.fast, self.slow.fast_fraction
        if len(proven) < len(self.transmitters):
            fast = fast + unproven - self.slow.part(np.asarray(unproven), self.slow.free)
        if not proven:
            return Found([], self.variance, self.quiet, doubtful, False, fast, fraction, None)
        sky = self.slow.part(self.left, self.modes) + unproven
        rfi, under = (
            (squared(x).mean(axis=2) * self.scan.weight).sum() for x in (self.scan.values - self.left, sky)
        )
        return Found(proven, self.variance, self.quiet, doubtful, bool(under > rfi), fast, fraction, sky)

    def _grow(self, starter: Starter) -> bool:
        """Try one transmitter more. Says whether it is worth going on."""
        before, unexplained, left = self.transmitters, self.unexplained, self.left
        for stage in (self._add, self._set_free):
            stage(starter)
            verdicts = [identify(each, self.scan, starter)[1] for each in self.transmitters]
            gain = self._gain(unexplained, self.unexplained)
            dominant = gain > SURELY * NOISE_FIT and self.unexplained < (1 - DOMINANT) * unexplained
            # What is proven by its delay alone may lie wholly in the slow part.
            proven = verdicts[-1] == Verdict.RFI and (
                gain > NOISE_FIT or gain + self._slow_gain(left) > SURELY * NOISE_FIT / 2
            )
            if not (dominant or proven):
                self._take(before)
                return False
        return len(verdicts) - verdicts.count(Verdict.RFI) < MAX_UNPROVEN

    def _gain(self, without: float, variance: float) -> float:
        """The χ² that one transmitter more takes from the fast part, for each antenna and matrix."""
        freedom = self.slow.fast_fraction.sum() / np.count_nonzero(self.scan.weight.sum(axis=-1))
        return float((without / variance - 1) * freedom / self.scan.uvw.shape[1])

    def _slow_gain(self, without: Array) -> float:
        """The same from the slow part, in which `without` is what was left before."""
        gain = self.slow.surprise(without, self.variance) - self.slow.surprise(self.left, self.variance)
        return gain / np.prod(self.left.shape[:3]) / self.scan.uvw.shape[1]

    def _fit(self, start: list[Transmitter], free: bool, effort: tuple[float, int]) -> None:
        self._take(refine(self.scan, self.modes, self.unexplained, start, free, *effort)[0])

    def _add(self, starter: Starter) -> None:
        # Taking out the slow part hides the sky, but also bends the phases of slow fringes.
        tries = [(values, starter.rate(values)[0]) for values in (self.fast, self.left)]
        if tries[0][1].any():
            tries.append((self.fast, 0 * tries[0][1]))
        guesses = [starter.guess(values, rate, self.variance, False) for values, rate in tries]
        best = max(guesses, key=self._explained)
        if self._explained(best) ** 2 < NOISE_FIT * best.signatures.size * self.variance:
            # Too little of it is fast, so the slow part is not to be taken for sky before it is out.
            self._take([*self.transmitters, guesses[1]])
        else:
            self.transmitters = [*self.transmitters, best]
        self._fit(self.transmitters, False, ROUGHLY)
        self._guess_again(starter, False)

    def _set_free(self, starter: Starter) -> None:
        self._fit(self.transmitters, True, ROUGHLY)
        if self.anything_left():
            self._guess_again(starter, True)
            self._fit(self.transmitters, True, CLOSELY)

    def _explained(self, guess: Transmitter) -> float:
        """The root of the χ² that a guess, at its best scale, takes from the fast part."""
        model = guess.visibilities(self.scan)
        model -= self.slow.part(model, self.slow.free)
        weighted = model * self.scan.weight[:, :, None]
        return float(ratio(np.vdot(weighted, self.fast).real, np.sqrt(np.abs(np.vdot(weighted, model)))))

    def _guess_again(self, starter: Starter, by_amplitude: bool) -> None:
        """Each transmitter is easier to place once the others are out."""
        for number in reversed(range(len(self.transmitters))):
            old, sky = self.transmitters[number], self.slow.part(self.left, self.modes)
            alone = replace(self.scan, values=self.left + old.visibilities(self.scan))
            own = alone.values - sky
            new = starter.guess(own, starter.rate(own)[0], self.variance, by_amplitude, old.signatures)
            tries = replace(old, rate=new.rate, delay=new.delay), new
            fits = [
                refine(alone, self.modes, self.unexplained, [each], by_amplitude, *TRIAL) for each in tries
            ]
            best = min(fits, key=lambda fit: fit[1])[0]
            self._take([*self.transmitters[:number], *best, *self.transmitters[number + 1 :]])

    def _converge(self, rounds: int = 3) -> None:
        """The sky and the noise are measured anew between fits, as the RFI leaves them."""
        for _ in range(rounds if self.transmitters else 0):
            self._fit(self.transmitters, True, FULLY)

    def _prune(self) -> None:
        """Drop a transmitter that only made up for the poor start of another."""
        while len(before := self.transmitters) > 1:
            unexplained, root = self.unexplained, np.sqrt(self.scan.weight)[:, :, None]
            models = np.array([(each.visibilities(self.scan) * root).ravel() for each in before])
            gram = (models @ models.conj().T).real
            likeness = np.triu(ratio(gram, np.sqrt(np.outer(np.diag(gram), np.diag(gram)))), 1)
            if likeness.max() < ALIKE:
                return
            lesser = min(np.unravel_index(likeness.argmax(), gram.shape), key=lambda n: gram[n, n])
            self._fit([each for n, each in enumerate(before) if n != lesser], True, CLOSELY)
            self._converge()
            if self._gain(self.unexplained, unexplained) > NOISE_FIT:
                self._take(before)
                return
