"""How many digits a printed number gets: enough to tell it from its neighbours."""

import math

# A number reaches at least as far as the second significant digit of its spread.
SPREAD_DIGITS = 2
# The least digits of an estimate, and of a value that the user may look for in their own table.
ESTIMATE_DIGITS, DATA_DIGITS = 3, 6
MOST_DIGITS = 15  # all that a float holds
# The powers of ten that are written without an exponent.
PLAIN_POWERS = range(-4, 12)


def estimate_text(value: float, spread: float) -> str:
    """Trailing zeros are kept, since they show the precision."""
    if value == 0 or not math.isfinite(value) or spread == 0:
        return data_text(value, spread)
    power, digits = _power(value), _digits(value, spread, ESTIMATE_DIGITS)
    if power in PLAIN_POWERS:
        return f"{value:.{max(digits - 1 - power, 0)}f}"
    return f"{value:.{digits - 1}e}"


def data_text(value: float, spread: float) -> str:
    """Without trailing zeros, as the value would be typed."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    return f"{value:.{_digits(value, spread, DATA_DIGITS)}g}"


def _digits(value: float, spread: float, least: int) -> int:
    if spread == 0:
        return MOST_DIGITS
    if not math.isfinite(spread):
        return least
    wanted = _power(value) - _power(spread) + SPREAD_DIGITS
    return min(max(wanted, least), MOST_DIGITS)


def _power(value: float) -> int:
    return math.floor(math.log10(abs(value)))
