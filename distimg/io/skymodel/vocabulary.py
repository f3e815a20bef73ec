"""The columns that a source list can have: their names, and their units."""

from distimg.core.text.units import ARCSEC, DEGREE

# Those that change the sky, so that a misspelling must not pass.
ESSENTIAL = {
    "ra": "ra raj2000 rightascension raicrs ra2000 alphaj2000 radegcont",
    "dec": "dec decj2000 dej2000 declination deicrs dec2000 de2000 de deltaj2000 decdegcont",
    "flux": "flux totalflux intflux integratedflux fluxdensity stokesi i ipol",
    "spectral_index": "spectralindex alpha spindex spix spi specidx specindx specindex",
    "reference_frequency": "referencefrequency referencefreq reffreq reffrequency freq0 frequency freq",
    "LogarithmicSI": "logarithmicsi logspecidx",
    "spectral_curvature": "spectralcurvature spectralcurv speccurv",
    "major": "major majoraxis majaxis majorax fwhmmajor maj",
    "minor": "minor minoraxis minaxis minorax fwhmminor min",
    "angle": "angle positionangle posang orientation pa",
    "OrientationIsAbsolute": "orientationisabsolute",
}
# Surveys give these in Jy or in mJy, so the unit must be stated or the survey known.
SURVEY_FLUXES = "stotal sint ftot fint fluxint"
ALIASES = ESSENTIAL | {
    "flux": f"{ESSENTIAL['flux']} {SURVEY_FLUXES}",
    "name": "name sourcename componentname source id sourceid",
    "frame": "reftype radesys equinox",
    "ra_h": "rah",
    "ra_d": "rad",
    "ra_m": "ram",
    "ra_s": "ras",
    "dec_sign": "decsign design",
    "dec_d": "decd ded",
    "dec_m": "decm dem",
    "dec_s": "decs des",
    "ra_1950": "rab1950 ra1950",
    "dec_1950": "decb1950 deb1950 dec1950 de1950",
    "glon": "glon",
    "glat": "glat",
    "peak": "peakflux speak",
    "q": "fluxq totalfluxq stokesq qpol q",
    "u": "fluxu totalfluxu stokesu upol u",
    "v": "fluxv totalfluxv stokesv vpol v",
    "rotation_measure": "rotationmeasure rotmeas rm",
    "fraction": "polarizedfraction polarisedfraction polfrac",
    "polarisation_angle": "polarizationangle polarisationangle polang polpa",
    "semi_major": "semimajoraxis semimajor semimaj",
    "semi_minor": "semiminoraxis semiminor semimin",
    "deconvolved_major": "dcmaj dcmajaxis dmajaxis majaxisdeconv",
    "deconvolved_minor": "dcmin dcminaxis dminaxis minaxisdeconv",
    "deconvolved_angle": "dcpa dpa posangdeconv",
    "flux_err": "fluxerr etotalflux ierr",
    "ra_err": "raerr",
    "dec_err": "decerr",
    "index_err": "spectralindexerr",
}

_ANGLES = {
    **dict.fromkeys(("deg", "degree", "degrees", "d", "dms"), DEGREE),
    **dict.fromkeys(("rad", "radian", "radians"), 1.0),
    **dict.fromkeys(("arcmin", "amin", "m"), 60 * ARCSEC),
    **dict.fromkeys(("arcsec", "asec", "s"), ARCSEC),
    "mas": 1e-3 * ARCSEC,
}
_HOURS = dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "hourangle", "hms"), 15 * DEGREE)
_FLUXES = {"jy": 1.0, "mjy": 1e-3, "ujy": 1e-6, "microjy": 1e-6, "kjy": 1e3}
_FREQUENCIES = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}
SIZES = "major minor semi_major semi_minor deconvolved_major deconvolved_minor"
FLUXES = "flux peak q u v flux_err"
# For each meaning, the unit if none is stated, and the factors to radians, Jy and Hz.
UNITS = {
    meaning: (usual, factors)
    for meanings, usual, factors in (
        ("ra ra_1950", "deg", _ANGLES | _HOURS),
        ("ra_h", "h", _HOURS),
        ("ra_d dec dec_d dec_1950 glon glat", "deg", _ANGLES),
        ("angle deconvolved_angle beam_angle polarisation_angle", "deg", _ANGLES),
        (f"{SIZES} beam_major beam_minor ra_err dec_err", "arcsec", _ANGLES | _HOURS),
        (FLUXES, "jy", _FLUXES),
        ("reference_frequency", "hz", _FREQUENCIES),
        ("spectral_index spectral_curvature index_err", "", {"": 1.0}),
    )
    for meaning in meanings.split()
}
UNIT_WORDS = frozenset({*_ANGLES, *_HOURS, *_FLUXES, *_FREQUENCIES, "min"})
SPELLING = {"jy": "Jy", "mjy": "mJy", "ujy": "µJy", "hz": "Hz", "khz": "kHz", "mhz": "MHz", "ghz": "GHz"}
SPELLING |= {"d": "deg", "m": "arcmin", "s": "arcsec", "h": "hours"}
