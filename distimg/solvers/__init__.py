"""The client's loops: CLEAN, maximum likelihood and self-calibration."""
