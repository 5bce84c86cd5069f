"""The one place where a site's signed bytes become a reply that the aggregator trusts. No I/O.

A reply is admitted only if the site that holds the connection signed it, it answers the open request of
one of that site's jobs, and it has the kind and shape that the request calls for, finite numbers, and
enough records behind each representative.
"""

import numpy as np

from smr_common.formula.columns import Kind
from smr_common.formula.layout import lay_out
from smr_common.limits import LIMITS
from smr_common.protocol.job import Fit
from smr_common.protocol.messages import (
    SITE_WIDE,
    Catalogue,
    Describe,
    Description,
    Notice,
    Reply,
    Represent,
    Summary,
    Total,
    Totals,
)
from smr_common.protocol.wire.envelopes import rejected
from smr_common.protocol.wire.requests import SignedRequest
from smr_common.refusals import Refusal

_HUGE = 1e150  # Its square is still finite.


def admit(reply: Reply, job: str, fit: Fit | None, request: SignedRequest, rows: int) -> None:
    """Raise unless a reply with a verified signature answers `request`. `rows` is what the site described."""
    if (reply.job, reply.step, reply.request_hash) != (job, request.step, request.hash):
        raise rejected(f"a reply to another request: expected step {request.step} of job {job}")
    match request.question, reply.body:
        case _, Notice():
            pass
        case _, Refusal() as refusal:
            if refusal.column and refusal.column not in (fit.spellings() if fit else ()):
                raise rejected("a refusal that names something other than a part of the model")
            _check_labels([refusal.nearest], 1)
        case Describe(), Catalogue(kinds) if fit is None:
            _check_labels(list(kinds), LIMITS.columns)
        case Describe(), Description() as description if fit:
            _check_description(description, fit)
        case Represent(plan), Summary() as summary if fit:
            _check_summary(summary, len(lay_out(fit.formula, plan.variables).names), plan.min_block_rows, rows)
        case Total(), Totals() as totals:
            if not totals.is_finite():
                raise rejected("a non-finite number")
        case question, body:
            raise rejected(f"a {type(body).__name__} in answer to {type(question).__name__}")


def _check_labels(labels: list[str], most: int) -> None:
    if len(labels) > most or any(len(label) > LIMITS.label_characters for label in labels):
        raise rejected(f"over {most} names or levels, or one of over {LIMITS.label_characters} characters")


def _check_description(description: Description, fit: Fit) -> None:
    expected, actual = len(fit.formula.variables), len(description.variables)
    if expected != actual:
        raise rejected(f"wrong shape: expected {expected} variables, got {actual}")
    if not 0 < description.rows < 2**53 or not description.max_rounds:
        raise rejected("a description without rows or rounds")
    for variable in (description.response, *description.variables):
        _check_labels(list(variable.levels), LIMITS.levels)
        plain = variable.kind in (Kind.NUMBER, Kind.BOOLEAN) and not variable.levels
        if not (plain or (variable.kind is Kind.TEXT and variable.levels)):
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
