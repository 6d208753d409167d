"""Numbers as people read them."""

from decimal import Decimal


def shortened(value: float, digits: int = 4) -> float:
    """For what is reported: the last bits of a restarted filter do not show in it."""
    return float("%.*g" % (digits, value))  # noqa: UP031 - twice as fast as a nested format


def rounded(value: float, digits: int = 3) -> str:
    """To so many significant digits, with no exponent: 2050, not 2.05e+03."""
    return f"{Decimal(f'{value:z.{digits}g}'):f}"
