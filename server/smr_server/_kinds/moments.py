"""Pooled sums of powers, from which scale(), mean(), sd() and poly() take their constants before a fit.

It takes one exchange for each set of rows that some party sums over. Usually there is just one.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from smr_common.errors import SmrError
from smr_common.formula.spelling import spell
from smr_common.kinds.moments.task import MOST_ROW_SETS, Moments
from smr_common.runtime.display import table
from smr_common.statistics.moments import PowerSums, pooled
from smr_server._kinds.kind import job_kind
from smr_server._results.numbers import number
from smr_server._results.result import Result

if TYPE_CHECKING:
    from smr_server._rounds.dialogue import Dialogue, Parties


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


def _run(task: Moments, parties: "Parties") -> "Dialogue[PooledMoments]":
    from smr_common.protocol.messages import Describe, Description, Plan, Query, Sums  # It loads NumPy.

    names = yield from parties.require(Describe(), Description)
    found: list[dict[str, list[float]]] = [{} for _ in task.variables]
    for at in range(1, MOST_ROW_SETS + 1):
        answers = yield from parties.require(Query(Plan((), (), parties.min_block_rows), at), Sums)
        for name, sums in answers.items():
            for own, array in zip(found, sums.arrays, strict=True):
                own |= {name: array.tolist()} if array[2] > 0 else {}
        if all(len(own) == len(names) for own in found):
            variables = (_pooled(spell(x), own) for x, own in zip(task.variables, found, strict=True))
            return PooledMoments(job=parties.job, variables=tuple(variables))
    raise SmrError("rejected", "A site sent no sums for some variable. Ask its operator to read its log.")


def _pooled(name: str, parts: dict[str, list[float]]) -> PooledVariable:
    try:
        powers = pooled([PowerSums(centre, tuple(sums)) for _, centre, *sums in parts.values()])
    except (OverflowError, ValueError):
        raise SmrError("not-finite", f"The powers of `{name}` are too large to add up. Rescale it.") from None
    return PooledVariable(name, powers, tuple(party for party, (narrowed, *_) in parts.items() if narrowed))


KIND = job_kind(Moments, PooledMoments, lambda: _run)
