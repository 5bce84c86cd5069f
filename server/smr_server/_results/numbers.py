"""Numbers for people to read."""

from math import isnan


def number(value: float | None, digits: int = 5) -> str:
    if value is None or isnan(value):
        return "NA"
    return f"{value:,.1f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:#.{digits}g}".rstrip(".")


def p_value(value: float | None) -> str:
    return "NA" if value is None or isnan(value) else "<2e-16" if value < 2e-16 else f"{value:.3g}"
