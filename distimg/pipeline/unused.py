"""Warnings of options that the other options leave without effect."""

from distimg.core.options import FilterOptions, ImageOptions


def unused_options(options: ImageOptions) -> list[str]:
    """One line for each such option that is not at its default."""
    filtering = isinstance(options, FilterOptions)
    reasons = {
        "solint": options.selfcal == "none" and "without --selfcal",
        "rank": options.filter == "none" and "with --filter none",
        "gain": options.method == "aml" and "with --method aml",
        "mgain": options.method == "aml" and "with --method aml",
        "pol": filtering and options.polarised and "on filter, which keeps every correlation",
        "method": filtering and options.method != "aml" and "on filter, whose sky model is from clean or aml",
        "channels_out": filtering and "on filter, which keeps every channel",
    }
    return [
        f"--{name.replace('_', '-')} has no effect {reason}."
        for name, reason in reasons.items()
        if reason and getattr(options, name) != ImageOptions.model_fields[name].default
    ]
