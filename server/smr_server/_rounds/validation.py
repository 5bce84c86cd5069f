"""The one place where a site's signed bytes become a reply that the aggregator trusts. No I/O.

A reply is valid only if the site that holds the connection signed it, it answers the open request of
one of that site's jobs, and it has the kind and shape that the request calls for, finite numbers, and
enough records behind each representative.
"""

from collections.abc import Sequence

import numpy as np

from smr_common.formula.columns import Kind
from smr_common.limits import LIMITS
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task
from smr_common.protocol.job_kinds import part_of
from smr_common.protocol.messages import (
    SITE_WIDE,
    Answer,
    Catalogue,
    Consent,
    Description,
    Propose,
    Query,
    Question,
    Represent,
    Summary,
    Sums,
    Totals,
)
from smr_common.protocol.wire.envelopes import rejected
from smr_common.refusals import Refusal

_HUGE = 1e150  # Its square is still finite.


def validate_answer(task: Task, question: Question, answer: Answer, rows: int) -> None:
    rounds = part_of(task.kind, "rounds")
    if not isinstance(answer, (Refusal, (rounds.ANSWERS | {Propose: Consent}).get(type(question), ()))):
        raise rejected(f"a {type(answer).__name__} in answer to {type(question).__name__}")
    match question, answer:
        case _, Refusal() as refusal:
            if refusal.column and refusal.column not in task.spellings():
                raise rejected("a refusal that names something other than a part of the model")
            _check_labels([refusal.nearest], 1)
        case _, Catalogue(kinds, yes_no):
            _check_labels(list(kinds), LIMITS.columns)
            _check_labels(list(yes_no), len(kinds))
        case _, Description() as description:
            _check_description(description, len(task.formula.variables) if isinstance(task, Fit) else None)
        case Represent(plan) | Query(plan), Summary() as summary:
            assert isinstance(task, Fit)  # Only a model has representatives.
            _check_summary(summary, rounds.width(task, plan), plan.min_block_rows, rows)
        case _, Totals() as totals if not totals.is_finite():
            raise rejected("a non-finite number")
        case _, Sums() as sums:
            check_shapes(sums, rounds.shapes(task, question))


def check_shapes(sums: Sums, expected: Sequence[tuple[int | None, ...]]) -> None:
    """None stands for an axis whose length the party chooses, as when it merges bins."""
    actual = [array.shape for array in sums.arrays]
    if len(actual) != len(expected) or not all(
        len(shape) == len(wanted) and all(want in (None, length) for length, want in zip(shape, wanted, strict=True))
        for shape, wanted in zip(actual, expected, strict=True)
    ):
        raise rejected(f"wrong shape: expected sums of {list(expected)[:20]}, got {actual[:20]}")
    if not sums.is_finite():
        raise rejected("a non-finite number")


def _check_labels(labels: list[str], most: int) -> None:
    if len(labels) > most or any(len(label) > LIMITS.label_characters for label in labels):
        raise rejected(f"over {most} names or levels, or one of over {LIMITS.label_characters} characters")


def _check_description(description: Description, expected: int | None) -> None:
    """`expected` is a model's number of variables. Other kinds of job may describe dates, or withhold levels."""
    actual = len(description.variables)
    if expected not in (None, actual):
        raise rejected(f"wrong shape: expected {expected} variables, got {actual}")
    if not 0 < description.rows < 2**53 or not description.max_rounds:
        raise rejected("a description without rows or rounds")
    for variable in (description.response, *description.variables):
        _check_labels(list(variable.levels), LIMITS.levels)
        plain = variable.kind in (Kind.NUMBER, Kind.BOOLEAN) and not variable.levels
        if expected is not None and not (plain or (variable.kind is Kind.TEXT and variable.levels)):
            raise rejected("a variable whose kind and levels disagree")


def _check_summary(summary: Summary, terms: int, least: int, rows: int) -> None:
    table = summary.representatives
    if table.x.shape[1] != terms:
        raise rejected(f"wrong shape: expected {terms} terms, got {table.x.shape[1]}")
    if len(table) > 2 * (LIMITS.blocks + terms) or table.block.min() < SITE_WIDE:
        raise rejected(f"wrong shape: {len(table)} representatives, or a negative block")
    if not summary.is_finite():
        raise rejected("a non-finite number")
    if table.records.min() < least:
        raise rejected(f"a representative of too few records: {table.records.min()}, at least {least} needed")
    if (covered := sum(table.records_in_blocks().tolist())) != rows:
        raise rejected(f"wrong shape: the blocks hold {covered} records, the site described {rows}")
    weighty = table.weight[table.block != SITE_WIDE].min() > 0 and summary.response.weight > 0
    if not weighty or table.weight.min() < 0 or np.abs(table.x).max() > _HUGE:
        raise rejected("a weight that is not positive, or a number out of range")
