"""Each variable's pooled power sums."""

from dataclasses import dataclass

from smr_common.runtime.display import table
from smr_common.statistics.moments import PowerSums
from smr_server._results.numbers import number
from smr_server._results.result import Result


@dataclass(frozen=True)
class PooledVariable:
    name: str
    powers: PowerSums
    narrowed: tuple[str, ...]  # The parties that summed only the rows of the fit, though more rows have the variable.


@dataclass(frozen=True, kw_only=True)
class PooledMoments(Result):
    variables: tuple[PooledVariable, ...]

    def text(self) -> str:
        rows = [
            [v.name, f"{v.powers.sums[0]:,.0f}", number(v.powers.mean), number(v.powers.spread(v.powers.mean))]
            for v in self.variables
        ]
        return table([["Variable", "Rows", "Mean", "SD"], *rows], "<>>>")

    def cautions(self) -> tuple[str, ...]:
        return tuple(
            f"At {', '.join(v.narrowed)}, the constants of `{v.name}` leave out rows that the fit drops, as so few "
            "could be told by subtraction. R would count them, so its coefficients would differ a little."
            for v in self.variables
            if v.narrowed
        )
