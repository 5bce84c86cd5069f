"""One exchange for each set of rows that some party sums over. Usually there is just one."""

from smr_common.errors import SmrError
from smr_common.formula.spelling import spell
from smr_common.kinds.moments.task import MOST_ROW_SETS, Moments
from smr_common.protocol.messages import Describe, Description, Plan, Query, Sums
from smr_common.statistics.moments import PowerSums, pooled
from smr_server._kinds.moments.result import PooledMoments, PooledVariable
from smr_server._rounds.dialogue import Dialogue, Parties


def run(task: Moments, parties: Parties) -> Dialogue[PooledMoments]:
    names = yield from parties.require(Describe(), Description)
    found: list[dict[str, list[float]]] = [{} for _ in task.variables]
    for number in range(1, MOST_ROW_SETS + 1):
        answers = yield from parties.require(Query(Plan((), (), parties.min_block_rows), number), Sums)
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
