"""The privacy budget: what a site has spent, and whether a job may spend more.

Invariants:
- No decision here depends on a row.
- Each stage of a job is answered once. Its cost is stored in the transaction of its release, and never given back.
- A job goes on only if all of it fits in what is left. Costs are in rho, which adds up even where each job is chosen
  in the light of the earlier ones.
- An admitted job's whole cost is reserved until it ends, so that no later job can make it fail midway.
- After a loss of the ledger, or in a backup, what was spent is unknown, and nothing is left until the operator says.
"""

import time
from collections.abc import Collection
from contextlib import closing
from dataclasses import dataclass
from math import floor
from operator import add
from pathlib import Path

from smr_client.disclosure import audit, losses
from smr_client.disclosure.holds import Held, require_approval
from smr_client.disclosure.policy import Budget, Policy
from smr_client.disclosure.state import open_state
from smr_common.errors import SmrError
from smr_common.protocol.privacy import DEFAULT_DELTA, MOST_EPSILON, USED_SHARE, Privacy, selection_delta
from smr_common.refusals import Code, Hold, Refusal
from smr_common.runtime.database import Database
from smr_common.statistics.accounting import SELECTION_SHARE, epsilon_of, rho_of


@dataclass(frozen=True)
class Balance:
    epsilon: float
    delta: float
    spent: float  # The epsilon of all jobs together.
    left: float  # The largest epsilon that one more job can have, at the budget's delta.
    jobs: int
    doubt: str | None  # Why more may have been spent than is recorded.
    lacks_delta: bool = False  # Too little is left to find a factor's levels.

    def text(self) -> str:
        head = (
            f"The privacy budget is epsilon {self.epsilon:g} with delta {self.delta:g}. "
            f"{self.jobs} job(s) on record; epsilon {self.spent:g} is spent.\n"
        )
        if not self.doubt:
            levels = "\nDelta has run out, so jobs must declare their factors' levels." * self.lacks_delta
            return f"{head}Left: enough for one job of epsilon {self.left:g}, or for several smaller ones.{levels}"
        return (
            f"{head}Nothing is left, because {self.doubt}, and more may have been spent. Find out from an exported "
            "audit log or the analysts what all jobs spent, and state it with `smr-client budget --spent EPSILON`."
        )


def _spent(state: Database, *, budgeted: bool, but: str | None = None) -> tuple[float, float]:
    """Return the sums of rho, and of the selections' delta."""
    sql = "SELECT total(rho), total(delta) FROM spending WHERE budgeted = ? AND job IS NOT ?"
    rho, delta = state.one(sql, budgeted, but)
    return rho, delta


def _paid(state: Database, job: str, *, budgeted: bool) -> tuple[float, float]:
    rho, delta = state.one(
        "SELECT total(rho), total(delta) FROM spending WHERE job = ? AND budgeted = ?", job, budgeted
    )
    return rho, delta


def _reserved(state: Database, but: str | None = None) -> tuple[float, float]:
    """Return what admitted jobs have still to spend."""
    rho, delta = 0.0, 0.0
    for job, whole_rho, whole_delta in state.query("SELECT job, rho, delta FROM reservations WHERE job IS NOT ?", but):
        paid_rho, paid_delta = _paid(state, job, budgeted=True)
        rho, delta = rho + max(0.0, whole_rho - paid_rho), delta + max(0.0, whole_delta - paid_delta)
    return rho, delta


def _doubt(state: Database) -> str | None:
    settled, is_backup = state.one("SELECT settled_loss, is_backup FROM budget_standing")
    if any(loss.number > settled for loss in losses.losses(state)):
        return "the ledger was lost or put back from an older copy"
    return "this home was restored from a backup" if is_backup else None


def balance(state: Database, budget: Budget) -> Balance:
    (rho, delta), doubt = _spent(state, budgeted=True), _doubt(state)
    whole = rho_of(budget.epsilon, budget.delta)
    if whole < rho <= whole / USED_SHARE:  # The last job was booked in full, but admitted for what it uses.
        rho = whole
    left = 0.0 if doubt else epsilon_of(whole - rho - _reserved(state)[0], budget.delta)
    (jobs,) = state.one("SELECT count(DISTINCT job) FROM spending WHERE budgeted AND rho > 0 AND job != ''")
    spent = round(epsilon_of(rho, budget.delta), 4)
    lacks_delta = delta + selection_delta(budget.delta) > SELECTION_SHARE * budget.delta
    return Balance(budget.epsilon, budget.delta, spent, floor(left * 1e4 + 1e-6) / 1e4, jobs, doubt, lacks_delta)


def check(state: Database, policy: Policy, job: str, privacy: Privacy, members: int) -> None:
    """Raise `Refusal` or `Held` unless the site can answer all of the job, or the job has paid for all."""
    if len(privacy.stages) - 1 > policy.max_rounds:
        raise Refusal(Code.MAX_ROUNDS, detail=f"The job has {len(privacy.stages) - 1} rounds.")
    if privacy.colluders < min(policy.min_colluders, members - 1):
        raise Refusal(Code.COLLUDERS, detail=f"`min_colluders` is {policy.min_colluders}.")
    if budget := policy.privacy_budget:
        _require_room(state, budget, job, privacy)
    elif _paid(state, job, budgeted=False)[0] < USED_SHARE * privacy.rho:
        _hold_if_weak(state, policy, job, _spent(state, budgeted=False, but=job)[0] + USED_SHARE * privacy.rho)


def _require_room(state: Database, budget: Budget, job: str, privacy: Privacy) -> None:
    """A reservation holds only under the budget that it was made under."""
    if doubt := _doubt(state):
        raise Refusal(Code.BUDGET, detail=f"What was spent is unknown, since {doubt}. See `smr-client budget`.")
    is_reserved = state.one("SELECT 1 FROM reservations WHERE job = ? AND budget = ?", job, budget.model_dump_json())
    if is_reserved or _paid(state, job, budgeted=True)[0] >= USED_SHARE * privacy.rho:
        return
    rho, delta = map(add, _spent(state, budgeted=True, but=job), _reserved(state, but=job))
    if rho + USED_SHARE * privacy.rho > rho_of(budget.epsilon, budget.delta):
        left = balance(state, budget).left
        raise Refusal(Code.BUDGET, detail=f"The job asks for epsilon {privacy.epsilon:g}, and {left:g} is left.")
    if privacy.selection_delta and delta + privacy.selection_delta > SELECTION_SHARE * budget.delta:
        raise Refusal(Code.BUDGET_DELTA, detail=f"The budget's delta is {budget.delta:g}.")


def reserve(state: Database, policy: Policy, job: str, privacy: Privacy) -> None:
    """Set a job's whole cost aside, or raise `Refusal`."""
    if budget := policy.privacy_budget:
        with state.transaction():
            _require_room(state, budget, job, privacy)
            row = job, budget.model_dump_json(), privacy.rho, privacy.selection_delta
            state.query("INSERT OR REPLACE INTO reservations VALUES (?, ?, ?, ?)", *row)


def give_back(state: Database, *, job: str | None = None, keep: Collection[str] = ()) -> None:
    """End the reservation of one job, or else of all but some. What was spent stays spent."""
    for (reserved,) in state.query("SELECT job FROM reservations"):
        if reserved == job if job else reserved not in keep:
            state.query("DELETE FROM reservations WHERE job = ?", reserved)


def _hold_if_weak(state: Database, policy: Policy, job: str, rho: float) -> None:
    """No rule on the rows guards such jobs, and enough of them average the noise away."""
    if (total := epsilon_of(rho, DEFAULT_DELTA)) > policy.epsilon_before_review:
        detail = (
            f"with this job, those with noise come to epsilon {total:.3g}, and `epsilon_before_review` is "
            f"{policy.epsilon_before_review:g}. So little noise may not hide a row, and no rule on the rows applies"
        )
        require_approval(state, job, Held(Hold.WEAK_NOISE, "", detail, grounds=["together"]))


def spend(state: Database, policy: Policy, job: str, privacy: Privacy, stage: int) -> None:
    """Call after `check`, in the transaction of the stage's release."""
    if state.one("SELECT 1 FROM spending WHERE job = ? AND stage >= ?", job, stage):
        raise Refusal(Code.BAD_REQUEST, detail=f"Stage {stage} of the job has been answered.")
    budgeted = policy.privacy_budget is not None
    paid, paid_delta = _paid(state, job, budgeted=budgeted)
    rho, delta = max(0.0, privacy.due(stage) - paid), (privacy.selection_delta - paid_delta) * (stage > 0)
    state.query("INSERT INTO spending VALUES (?, ?, ?, ?, ?, ?)", job, stage, time.time(), budgeted, rho, delta)
    if policy.privacy_budget and rho > 1e-9 * privacy.rho:
        left = balance(state, policy.privacy_budget).left
        audit.record(state, "decision", job, f"spent rho {rho:.4g} of the privacy budget; epsilon {left:g} is left")


def mark_as_backup(folder: Path) -> None:
    """Whatever is spent after the backup is missing from it, and an aggregator need not say so."""
    with closing(open_state(folder)) as copy, copy.transaction():
        copy.query("UPDATE budget_standing SET is_backup = 1")


def settle(state: Database, budget: Budget, epsilon: float) -> None:
    """Take the operator's word for the epsilon that all jobs have spent. It cannot lower what is recorded."""
    if not 0 <= epsilon <= MOST_EPSILON:
        raise SmrError("options", f"--spent must be from 0 to {MOST_EPSILON:,.0f}. Nothing was changed.")
    with state.transaction():
        (rho, delta), whole = _spent(state, budgeted=True), rho_of(budget.epsilon, budget.delta)
        more = max(0.0, (rho_of(epsilon, budget.delta) if epsilon else 0.0) - rho)
        # The forgotten jobs' selections are unknown too, so they are charged in proportion.
        more_delta = min(1.0, more / whole) * (SELECTION_SHARE * budget.delta - delta)
        (number,) = state.one("SELECT count(*) FROM spending WHERE job = ''")
        state.query("INSERT INTO spending VALUES ('', ?, ?, 1, ?, ?)", number, time.time(), more, max(0.0, more_delta))
        give_back(state)
        last = max((loss.number for loss in losses.losses(state)), default=0)
        state.query("UPDATE budget_standing SET settled_loss = ?, is_backup = 0", last)
        audit.record(state, "decision", "", f"the operator states that epsilon {epsilon:g} of the budget is spent")
