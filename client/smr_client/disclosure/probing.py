"""Which of the guard's findings make a job wait, and what the operator is told of them."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from math import inf

from smr_client.disclosure.holds import Held
from smr_client.disclosure.policy import Policy
from smr_client.guard.crossings import Crossings
from smr_client.guard.review import Findings
from smr_client.rules import over_a_few
from smr_common.refusals import Hold

_FEW_BETWEEN_JOBS = 2
_VALUES = "values, in the columns of this job and of later ones"


def holds_for(findings: Findings, policy: Policy, pooled: bool = False) -> Iterator[Held]:
    """An approval is good only for these data, and for what the operator was told."""
    views = filter(None, (findings, findings.by_study_unit))
    for hold in (h for each in views for h in (*_singled_out(each, policy), *islice(_left_alone(each, policy), 1))):
        hold.subject = f"{findings.data:x} {hold.detail}"
        if hold.own_people and not pooled:  # A member that went by its own people would show that it has them.
            hold.grounds = tuple(map(str, findings.exposed.tolist()))
        yield hold


def _people(count: int) -> str:
    return "1 person" if count == 1 else f"{count} people"


def _singled_out(findings: Findings, policy: Policy) -> Iterator[Held]:
    if not policy.check_expressions or policy.max_leverage == 1:
        return
    held, own = partial(Held, Hold.SINGLES_OUT, "", columns=sorted(findings.columns)), findings.singled_out
    if findings.unchecked:
        yield held(f"it could not be checked, as {findings.unchecked}. It may give away someone's values")
    elif findings.by_itself:
        who = _people(findings.by_itself + findings.with_others)
        yield held(f"its expressions single out {who}. Approving lets the analyst read their {_VALUES}", own_people=own)
    elif findings.with_others:
        finding = f"with earlier jobs, its cut-offs, terms or filter single out {_people(findings.with_others)}"
        detail = f"together {finding}. Approving lets the analyst subtract the results and read their {_VALUES}"
        yield held(detail, earlier=findings.earlier, own_people=own)
    elif findings.fewest is not None and findings.fewest < policy.min_cell_rows:
        finding = f"a part of an expression applies to only {_people(findings.fewest)}"
        yield held(f"{finding}. Approving lets the analyst read the sums of their values")


def _is_too_many(crossings: Crossings, policy: Policy) -> bool:
    if policy.lone_rows != "few":
        return policy.lone_rows == "none" and crossings.alone > 0
    return crossings.in_thin > 0 or over_a_few(crossings.alone, crossings.rows)


def _lone(crossings: Crossings, detail: str, earlier: str = "", columns: frozenset[str] = frozenset()) -> Held:
    at_stake = sorted(columns or crossings.columns)
    return Held(Hold.LONE_CELLS, "", detail, earlier=earlier, columns=at_stake, own_people=len(crossings.own))


def _left_alone(findings: Findings, policy: Policy) -> Iterator[Held]:
    for crossings in (each for each in findings.crossings if _is_too_many(each, policy)):
        example = f", such as {crossings.example}" if crossings.example else ""
        finding = f"it leaves {_people(crossings.alone)} alone in a cell where two of its terms cross{example}"
        cost = "each one's fitted value, from which their other values in the model can follow"
        yield _lone(crossings, f"{finding}. Approving gives the analyst {cost}")
    least = {"none": 1, "few": _FEW_BETWEEN_JOBS + 1}.get(policy.lone_rows, inf)
    near = [(band.crossings, band.earlier, band.columns) for band in findings.bands]
    for crossings, earlier, columns in (*near, *((each, "", frozenset[str]()) for each in findings.differences)):
        if crossings.in_thin >= least:
            finding = "a filter or cut-off differs by a few rows from an earlier job's"
            alone = f"{_people(crossings.in_thin)} among them alone in a level of {crossings.example or 'a factor'}"
            yield _lone(
                crossings,
                f"{finding}, with {alone}. Approving lets the analyst subtract and read their values",
                earlier,
                columns,
            )
    for crossings in (each for each in findings.unavoidable if each.alone and policy.lone_rows == "none"):
        yield _lone(crossings, f"its exact figures give away a value of {_people(crossings.alone)}")
