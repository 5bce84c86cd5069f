"""What the result of a job with --epsilon says of its privacy."""

from collections.abc import Iterable


def guarantee_lines(epsilon: float, delta: float, colluders: int | None) -> Iterable[str]:
    yield f"Differentially private at each site, with epsilon {epsilon:g} and delta {delta:g}. Every figure has noise."
    if colluders is not None:
        yield f"A pool's members share its noise. That holds while at most {colluders} of them collude(s)."
