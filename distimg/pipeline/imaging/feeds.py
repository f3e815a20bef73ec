"""Warnings of feeds that are turned against the sky, or whose gains may hold its polarisation."""

import numpy as np

from distimg.core.geometry import celestial_to_itrf, local_axes
from distimg.core.observation import Header
from distimg.core.products import Gains
from distimg.equation.stokes import in_cross_hands
from distimg.solvers.selfcal import imbalance

# Feeds that turn by less lose under 1% of the linear polarisation.
NOTABLE_TURN = np.radians(14)
# A feed at a smaller angle mixes under 1% of Q into U.
NOTABLE_ANGLE = 0.005
# Two linear feeds that are less far apart lose under 1% of Stokes I.
NOTABLE_DIFFERENCE = np.arccos(0.99)
# Gains that are less out of balance move under 1% of Stokes I into Q or V.
NOTABLE_IMBALANCE = 0.01
_CALIBRATED = "if calibration did (parang=True in CASA)"


def feed_warnings(header: Header, stokes: str) -> list[str]:
    """For an image of some Stokes parameters. No file says whether calibration has undone the angles."""
    angles, linear, warnings = np.array(header.feed_angles), bool(set(stokes) & set("QU")), []
    if linear and (turn := parallactic_turn(header)) > NOTABLE_TURN:
        warnings.append(
            f"The parallactic angle changes by {np.degrees(turn):.0f}°, and distimg does not apply it. "
            f"Q and U are right {_CALIBRATED}, or on equatorial mounts."
        )
    shown = " to ".join(dict.fromkeys(f"{np.degrees(angle):.1f}°" for angle in (angles.min(), angles.max())))
    stated = f"The file's feeds are at {shown} on their mounts, and distimg does not apply that."
    apart = np.abs(np.sin(angles[:, None] - angles)).max() > np.sin(NOTABLE_DIFFERENCE)
    if apart and header.pols[0][0] in "XY":
        warnings.append(f"{stated} Even Stokes I is right only {_CALIBRATED}.")
    elif linear and np.abs(angles).max() > NOTABLE_ANGLE:
        warnings.append(f"{stated} Q and U are right {_CALIBRATED}; otherwise they are in the feeds' frame.")
    return warnings


def imbalance_warning(header: Header, stokes: str, gains: Gains | None) -> str | None:
    """For gains that were solved without a polarised sky model."""
    moved = [each for each in stokes.removeprefix("I") if not in_cross_hands(each, header.pols[:2])]
    if gains is None or not moved or abs(share := imbalance(gains)[0]) < NOTABLE_IMBALANCE:
        return None
    return (
        f"Self-calibration has moved Stokes {moved[0]} by {-share:+.1%} of Stokes I, as it cannot tell "
        "unequal feeds from a polarisation that the sources share. To fix that share, give a polarised "
        "--sky-model, or calibrate the amplitudes first and use --selfcal phase."
    )


def parallactic_turn(header: Header) -> float:
    """The radians by which the sky turns against an alt-azimuth dish at the array's centre."""
    place, times = header.positions.mean(axis=0), header.times[:: 1 + len(header.times) // 200]
    east, north, _ = (local_axes(place)[2] @ celestial_to_itrf(times) @ header.centre.axes().T).T
    return float(np.ptp(np.unwrap(np.arctan2(east, north))))
