"""Under `expressions: conventional`, a job with an unusual expression waits. Its text alone decides that.

An approval is for a whole expression, with all its constants, and for one analyst's key. A step of a command also
waits for the unusual expressions of the command's last job, so that the operator sees them at once. Once the command is
approved, its steps may have the means and knots that it fetched.
"""

import hashlib
from collections.abc import Sequence
from functools import lru_cache

from smr_client.disclosure import commands
from smr_client.disclosure.holds import Held
from smr_client.disclosure.policy import Policy
from smr_common.formula.conventions import unusual_part
from smr_common.formula.naming import given_name
from smr_common.formula.rewriting import rewrite
from smr_common.formula.signatures import columns_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Expr, Function, call_of
from smr_common.protocol.commands import as_typed, unusual_in_draft
from smr_common.protocol.conventions import Unusual, unusual_parts
from smr_common.protocol.job import Job, Task
from smr_common.protocol.wire.jobs import SignedJob
from smr_common.refusals import Hold
from smr_common.runtime.database import Database


def _digest(found: Unusual) -> str:
    return hashlib.sha256(repr(found.expression).encode()).hexdigest()


@lru_cache(maxsize=16)  # A site asks twice for each request.
def _found_in(job: Job) -> tuple[list[Unusual], list[Unusual]]:
    return unusual_in_draft(job), unusual_parts(job.task) if job.task.is_guarded else []


def holds_for(state: Database, policy: Policy, signed: SignedJob) -> list[Held]:
    """A job with noise needs no list: its guarantee holds for any expression."""
    if policy.expressions == "any":
        return []
    drafted, own = _found_in(signed.job)
    key = signed.envelope.signer.hex()

    def unapproved(found: Sequence[Unusual]) -> list[Unusual]:
        sql = "SELECT 1 FROM approved_expressions WHERE analyst_key = ? AND digest = ?"
        return [each for each in found if not state.one(sql, key, _digest(each))]

    waiting, own = unapproved(drafted), unapproved(own)
    if own and drafted and not waiting and commands.approved_with(state, signed):
        for each in own:
            shown = as_typed(each.expression)
            if shown == each.expression or unusual_part(shown, as_weights=True):  # And not by a constant alone.
                state.query("INSERT OR IGNORE INTO approved_expressions VALUES (?, ?)", key, _digest(each))
        own = unapproved(own)
    return _hold([*dict.fromkeys([*waiting, *own])], bool(signed.job.study))


def holds_of_task(policy: Policy, task: Task, *, in_study: bool = False) -> list[Held]:
    """Return what an analyst would meet who has had nothing approved."""
    return _hold(unusual_parts(task), in_study) if policy.expressions != "any" and task.is_guarded else []


def _hold(found: Sequence[Unusual], in_study: bool) -> list[Held]:
    if not found:
        return []
    shown = []
    for each in found:
        whole, part = (spell(rewrite(expr, _without_name), constants=True) for expr in each)
        shown.append(f"`{whole}`" + f", because of `{part}`" * (part != whole))
    outlasts = f"Approving lets {'the study use it' if in_study else 'this analyst use it again'}"
    detail = (
        f"it has {'an unusual expression' if len(found) == 1 else 'unusual expressions'}: {'; '.join(shown)}. One can "
        f"be built to read a person's values, so ask what it is for. {outlasts}"
    )
    columns = dict.fromkeys(name for each in found for name in columns_of(each.part))
    grounds = (spell(rewrite(as_typed(each.expression), _without_model), constants=True) for each in found)
    return [Held(Hold.UNUSUAL_EXPRESSION, " ".join(map(_digest, found)), detail, columns=columns, grounds=grounds)]


def _without_name(expr: Expr) -> Expr:
    return call_of(Function.IDENTITY, expr.arguments[0]) if isinstance(expr, Call) and given_name(expr) else expr


def _without_model(expr: Expr) -> Expr:
    """A study's review cannot know the pooled coefficients."""
    if isinstance(expr, Call) and expr.function is Function.FITTED:
        return Call(expr.function, expr.arguments[:1], expr.names[:1])
    return expr
