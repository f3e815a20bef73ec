"""Quantities as users write and read them: units, angles and times."""
