"""The path of a penalised fit: each coefficient, and the BIC, against the penalty."""

from dataclasses import dataclass
from math import log10

from smr_server._pages.charts import Axis
from smr_server._results.model_fit import ModelFit

_NAMED = 7  # There are no more colours.


@dataclass(frozen=True)
class Curves:
    lines: list[list[tuple[float, float]]]  # Against the logarithm of the penalty.
    x: Axis
    y: Axis


@dataclass(frozen=True)
class PathPlots:
    names: list[str]  # Of the first lines, which are those of the largest coefficients.
    coefficients: Curves
    bic: Curves
    chosen: float


def path_plots(result: ModelFit) -> PathPlots | None:
    path = [own for own in result.penalty_path or () if own.penalty > 0]
    if not (path and result.penalty):
        return None
    chosen, across = min(path, key=lambda own: own.bic), [log10(own.penalty) for own in path]
    sizes = [*zip(chosen.standardised, path[-1].standardised, strict=True)]
    order = sorted(range(len(sizes)), key=lambda at: [-abs(size) for size in sizes[at]])

    def curves(lines: list[list[float]]) -> Curves:
        up = Axis.around([value for line in lines for value in line], 270, 10)
        return Curves([[*zip(across, line, strict=True)] for line in lines], Axis.around(across, 60, 420), up)

    return PathPlots(
        [result.coefficients[at + 1].term for at in order[:_NAMED]],
        curves([[own.standardised[at] for own in path] for at in order]),
        curves([[own.bic - chosen.bic for own in path]]),
        log10(result.penalty),
    )
