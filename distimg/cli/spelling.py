"""What a user probably meant by a flag that does not exist."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise

from distimg.core.errors import did_you_mean

# WSClean's flags that have another name or form here. One that is spelt the same needs no entry.
_RENAMED = {
    "--output DIR": "name",
    "--size N": "size",
    "--weight briggs:0": "weight",
    "--scales": "multiscale multiscale-scales",
    "--spectral-terms": "fit-spectral-pol fit-spectral-log-pol",
    "--taper": "taper-gaussian",
    "--uv-range MIN:MAX": "minuv-l maxuv-l minuvw-m maxuvw-m",
    "--centre RA,DEC": "shift",
    "--primary-beam auto": "apply-primary-beam",
    "--pol IQUV": "join-polarizations link-polarizations",
    "--mask": "fits-mask",
    "--threshold": "abs-threshold",
    "--sky-model": "continue",
    "--channels A:B": "channel-range",
    "--epochs A:B": "interval",
    "--spw": "spws",
    "--threads": "j",
    "--memory 4GB": "abs-mem mem",
}
_OURS = {theirs: ours for ours, names in _RENAMED.items() for theirs in names.split()}
_NOT_NEEDED = {
    theirs: why
    for why, names in {
        "the PSF is always written": "make-psf",
        "the source list is always written": "save-source-list",
        "a wide-field gridder is always used": "use-wgridder gridder no-small-inversion oversampling",
        "the input is never changed": "no-update-model-required",
        "the input is never reordered": "reorder no-reorder parallel-reordering temp-dir",
    }.items()
    for theirs in names.split()
}
_ONLY_WSCLEAN = "use-idg facet-regions predict intervals-out local-rms casa-mask"


def unknown_flag(words: Sequence[str], flags: Collection[str]) -> str | None:
    """The message about the first word that looks like a flag and is none of `flags`.

    This comes before parsing, which would read -quiet as -q -u -i -e -t, and -overwrite as -o verwrite.
    """
    for before, word in pairwise(["", *words]):
        if word == "--":
            break
        if before == "--directives" and before in flags and word.startswith("-") and " " not in word:
            return f"--directives needs a value; if that is '{word}', write --directives={word}"
        flag = word.partition("=")[0]
        if flag in flags or " " in word or not re.match(r"--?[A-Za-z]", word):
            continue
        advice = _advice(flag.lstrip("-"), flags)
        # Short flags may be joined, or joined to their value.
        if advice or flag.startswith("--") or flag[:2] not in flags:
            long = [each for each in flags if each.startswith("--")]
            return f"unknown argument '{word}'{advice or did_you_mean('--' + flag.lstrip('-').lower(), long)}"
    return None


def _advice(name: str, flags: Collection[str]) -> str:
    ours = _OURS.get(name, "--" + name.replace("_", "-"))
    if ours.split()[0] in flags:
        return f"; did you mean '{ours}'?"
    if name in _NOT_NEEDED:
        return f"; leave this WSClean flag out: {_NOT_NEEDED[name]}"
    if name in _OURS or name in _ONLY_WSCLEAN.split():
        return "; this WSClean flag has no counterpart in this command"
    return ""
