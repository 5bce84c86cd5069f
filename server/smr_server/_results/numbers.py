"""Numbers, and the promise of a job with noise, for people to read."""

from collections.abc import Iterable
from math import floor, inf, isnan, log10


def number(value: float | None, digits: int = 5) -> str:
    if value is None or isnan(value):
        return "NA"
    return f"{value:,.1f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:#.{digits}g}".rstrip(".")


def digits_apart(low: float | None, high: float | None) -> int:
    """Return the digits that show two figures of an interval's width, as for an odds ratio per unit of income."""
    if low is None or high is None or not 0 < low < high < inf:
        return 4
    return min(15, max(4, floor(log10(high)) + 2 - floor(log10(high - low))))


def p_value(value: float | None) -> str:
    return "NA" if value is None or isnan(value) else "<2e-16" if value < 2e-16 else f"{value:.3g}"


def guarantee_lines(epsilon: float, delta: float, colluders: int | None) -> Iterable[str]:
    yield f"Differentially private at each site, with epsilon {epsilon:g} and delta {delta:g}. Every figure has noise."
    if colluders is not None:
        yield f"A pool's members share its noise. That holds while at most {colluders} of them collude(s)."
