"""What the client holds while it images, for the plan."""

from distimg.core.grid import Grid
from distimg.core.options import ImageOptions, parse_scales
from distimg.graph.plan import ClientNeeds
from distimg.kernels.multiscale import TABLE_BYTES, WIDEST_TABLE
from distimg.solvers.psfs import WIDE_PSF_UP_TO
from distimg.solvers.spectra import MOST_AUTOMATIC

# Measured bytes per pixel: of the dozen working images of Stokes I; and of a finished plane.
CLIENT_PER_PIXEL, PLANE_PER_PIXEL = 56, 28
# Of Q, U or V, with its working images; and of the primary beam's products.
STOKES_PER_PIXEL, BEAM_PER_PIXEL = 40, 16
# The multi-scale cycle's, for each spectral term: residuals, heights and the padded transforms of models.
TERM_PER_PIXEL = 36


def client_needs(grid: Grid, options: ImageOptions, channels: int, held: int = 0) -> ClientNeeds:
    """For planes of so many channels, of which `held` finished ones stay in memory."""
    others, pixels = len(options.stokes.removeprefix("I")), grid.size**2
    beam = BEAM_PER_PIXEL * (options.primary_beam != "none")
    working = CLIENT_PER_PIXEL + others * STOKES_PER_PIXEL + beam
    least = pixels * (working + held * (PLANE_PER_PIXEL * (1 + others) + beam))
    # The sky decides whether `auto` comes to more than Clark's cycle.
    widths, automatic = parse_scales(options.scales), options.spectral_terms == "auto"
    terms = min(MOST_AUTOMATIC if automatic else int(options.spectral_terms), channels)
    asked = _minor_cycle_bytes(grid, len(widths or [0]), 1 if automatic else terms)
    # Automatic widths are powers of two, up to a quarter of the image.
    possible = _minor_cycle_bytes(grid, len(widths) if widths else max(grid.size // 4, 1).bit_length(), terms)
    # A Stokes parameter that is not asked for may have to be deconvolved too; see `solvers.polarisation`.
    possible += pixels * STOKES_PER_PIXEL * (options.filter != "none")
    costly = {
        "--channels-out": held,
        "--scales": widths and asked,
        "--spectral-terms": asked and not automatic,
    }
    return ClientNeeds(least + asked, possible - asked, tuple(flag for flag in costly if costly[flag]))


def _minor_cycle_bytes(grid: Grid, widths: int, terms: int) -> int:
    """The multi-scale cycle's tables and images, beyond what Clark's needs."""
    if widths == terms == 1:
        return 0
    psf, pairs = grid.size * (2 if grid.size <= WIDE_PSF_UP_TO else 1), terms * (terms + 1) // 2
    tables = min(TABLE_BYTES, 2 * min(psf, WIDEST_TABLE) ** 2 * pairs * widths * (widths + 1) // 2)
    # Each pair of terms has a PSF, and half of its real transform on the padded image.
    psfs = pairs * (4 * psf**2 + 2 * (grid.size + psf // 2) ** 2)
    return int(tables + psfs + terms * TERM_PER_PIXEL * grid.size**2)
