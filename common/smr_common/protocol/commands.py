"""Which jobs are the steps of one command of an analyst's. No I/O.

A fit with `.`, `scale()` or `ns(df =)` needs other jobs first, as does `describe` without columns. A fit with
--subgroups or --by-site needs further ones. Each of these jobs carries the whole command, so that an operator can
decide on all of it at once. The analyst's word that a job belongs to the command counts for nothing: `step_of` works
the steps out from the draft, as the analyst's end does, and looks for the job among them.

Only two things are left to the analyst: which plain columns `.` stands for, and the values of the means and knots. They
come from all the sites together, so no site can check them.
"""

from collections.abc import Hashable, Iterator
from dataclasses import fields, is_dataclass, replace
from functools import lru_cache
from typing import Any

from smr_common.errors import SmrError
from smr_common.formula.rewriting import with_words
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Column, Expr, Formula
from smr_common.kinds.columns.task import ListColumns
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.moments.task import Moments
from smr_common.kinds.private_describe.task import PrivateDescribe
from smr_common.protocol.conventions import Unusual, unusual_parts
from smr_common.protocol.fit import Fit
from smr_common.protocol.further_fits import subgroup_fits
from smr_common.protocol.job import Command, Job, Task
from smr_common.protocol.pooled_constants import with_stand_ins, without_constants
from smr_common.protocol.resolution import ANY_COLUMNS, FitRows, changed_fit, filled_in, wanted_by

_ANY = frozenset(map(Column, ANY_COLUMNS))
MAIN_STEP = 1
_NAMED_PARTS = 5
_WORDS = ("T", "F", "pi")


def as_typed(expr: Expr) -> Expr:
    """Leave out fetched constants, and read T, F and pi as R's constants, whatever columns the sites have."""
    return with_words(without_constants(expr), _WORDS)


def _typed_draft(command: Command) -> Task:
    return changed_fit(command.draft, as_typed) if isinstance(command.draft, Fit) else command.draft


def _outline(value: Any) -> Hashable:
    """Return what must be equal in two tasks for one to pass as the other."""
    if isinstance(value, Expr):
        return as_typed(value)
    if is_dataclass(value):
        return (type(value).__name__, *(_outline(getattr(value, field.name)) for field in fields(value)))
    return tuple(map(_outline, value)) if isinstance(value, tuple) else value


@lru_cache(maxsize=16)  # A site asks for each request.
def step_of(job: Job) -> int | None:
    """Return the job's number among the steps of its command, or None if it is none of them."""
    try:
        if job.command is None or not _expands(job.command.draft, job.command.expanded):
            return None
        own, _ = _outline(job.task), describe_command(job.command)  # It must be possible to show it.
        steps = [*steps_of(job.command)]
        if job.command.sites not in ((), job.sites):  # Only a party's own fit goes to fewer sites.
            is_apart = isinstance(fit := job.command.expanded, Fit) and fit.by_site
            return len(steps) if is_apart and _outline(steps[MAIN_STEP]) == own else None
        return next((number for number, step in enumerate(steps) if _outline(step) == own), None)
    except SmrError:
        return None


def steps_of(command: Command) -> Iterator[Task]:
    """Yield the listing, the main job, those that fetch its constants, and its subgroups. Constants are stand-ins."""
    asked = command.expanded
    yield from (ListColumns(), last := asked.alone if isinstance(asked, Fit) else asked)
    fetching: list[Task] = []

    def fetch(calls: list[Call], rows: FitRows) -> dict[Expr, Expr]:
        degrees, splined, probabilities = wanted_by(calls)
        if degrees:
            fetching.append(Moments(tuple(degrees), tuple(degrees.values()), *rows))
        if splined:
            fetching.append(DescribeColumns(tuple(splined), where=rows.where, quantiles=tuple(probabilities)))
        return {call: with_stand_ins(call) for call in calls}

    if isinstance(last, Fit) and not last.privacy:
        filled_in(changed_fit(last, without_constants), fetch)
    yield from fetching
    yield from _subgroup_fits(asked)


def _subgroup_fits(task: Task) -> list[Fit]:
    return [each.fit for each in subgroup_fits(task)] if isinstance(task, Fit) else []


def _expands(draft: Task, expanded: Task) -> bool:
    """Whether the two differ only in what a listing of the columns settles."""
    match draft, expanded:
        case Fit(), Fit():
            if isinstance(expanded.weights, Column) and draft.weights:  # Such as n-obs, which proved to be a header.
                is_header = spell(draft.weights).replace(" ", "") == expanded.weights.name.replace(" ", "")
                draft = replace(draft, weights=expanded.weights) if is_header else draft
            if _ANY & set(draft.formula.variables) and _has_its_terms(draft.formula, expanded.formula):
                variables, terms = expanded.formula.variables, expanded.formula.terms
                draft = replace(draft, formula=replace(draft.formula, variables=variables, terms=terms))
        case PrivateDescribe(), PrivateDescribe():
            return _expands(draft.table, expanded.table) and replace(draft, table=expanded.table) == expanded
        case DescribeColumns(), DescribeColumns():
            if set(draft.variables) <= _ANY and all(isinstance(each, Column) for each in expanded.variables):
                draft = replace(draft, variables=expanded.variables)
        case _:
            return False
    return _outline(draft) == _outline(expanded)


def _has_its_terms(draft: Formula, expanded: Formula) -> bool:
    """Whether each term is one of the draft's, with plain columns for its dots, and no other term is missing."""
    named, found = ([*map(_outline, formula.variables)] for formula in (draft, expanded))
    plain = {each for each in found if isinstance(each, Column)}
    typed = {frozenset(named[index] for index in term) for term in draft.terms}
    terms = {frozenset(found[index] for index in term) for term in expanded.terms}
    dotted = [(term - _ANY, len(term)) for term in typed if term & _ANY]
    return (
        len(set(found)) == len(found)  # Or one variable could come many times, each with other constants.
        and set(found) - plain <= set(named)
        and all(term in terms for term in typed if not term & _ANY)
        and all(
            any(own <= term and term - own <= plain and len(term) <= most for own, most in dotted)
            for term in terms - typed
        )
    )


def describe_command(command: Command) -> str:
    """Return, in one line, all that an approval of the command lets its jobs do."""
    draft = _typed_draft(command)
    is_open = not _ANY.isdisjoint(draft.expressions())
    unused = ""
    if isinstance(draft, Fit):
        formula, used = draft.formula, {index for term in draft.formula.terms for index in term}
        unused = ", ".join(spell(each, constants=True) for n, each in enumerate(formula.variables) if n not in used)
        draft = replace(draft, formula=_without_repeats(formula))
    notes = [f"on the rows that have {unused}"] * bool(unused)
    return ", ".join([draft.describe(), *notes, *["where a dot stands for any of the permitted columns"] * is_open])


def _without_repeats(formula: Formula) -> Formula:
    """Leave out each term with `..` that only repeats one with `.`."""
    one, other = map(Column, ANY_COLUMNS)
    parts = {term: frozenset(formula.variables[index] for index in term) for term in formula.terms}
    repeats = {own - {one} | {other} for own in parts.values() if one in own and other not in own}
    terms = tuple(term for term, own in parts.items() if own not in repeats)
    return replace(formula, terms=terms)


def unusual_in_draft(job: Job) -> list[Unusual]:
    """Return those of the command's last job, if this job is a step of it. A job with noise has none."""
    if job.command is None or step_of(job) is None or not job.command.draft.is_guarded:
        return []
    draft = _typed_draft(job.command)
    return [*dict.fromkeys(each for task in (draft, *_subgroup_fits(draft)) for each in unusual_parts(task))]


def name_unusual(job: Job) -> str:
    """Spell the first few parts for which a site may hold the job. They follow from its text, so no site need say."""
    found = [*unusual_in_draft(job), *(unusual_parts(job.task) if job.task.is_guarded else ())]
    parts = [*dict.fromkeys(spell(each.part) for each in found)]
    return "; ".join(parts[:_NAMED_PARTS] + ["..."] * (len(parts) > _NAMED_PARTS))
