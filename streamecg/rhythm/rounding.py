"""Rounding for numbers that are reported every second."""

from math import floor


def rounded(value: float, parts: int) -> float:
    """To the nearest of so many parts of one. `round` goes through text, and is much slower."""
    return floor(value * parts + 0.5) / parts
