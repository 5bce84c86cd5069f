"""`smr-client preview`: what a fit would first send, worked out offline. Nothing is signed or recorded."""

import tempfile
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from smr_client.cache.store import Cache
from smr_client.disclosure import budget, unusual
from smr_client.disclosure.admission import standing_holds
from smr_client.disclosure.bookkeeping import read_ledgers
from smr_client.disclosure.clearance import Proposal, clear
from smr_client.disclosure.expression_ledger import ExpressionLedger
from smr_client.disclosure.gate import imputation_seed
from smr_client.disclosure.holds import Held
from smr_client.disclosure.pinned_pool import pinned_pool
from smr_client.disclosure.policy import FILE_NAME, Policy, load_policy
from smr_client.disclosure.policy_record import in_this_home
from smr_client.disclosure.releases import ConsentRelease
from smr_client.disclosure.state import FILE_NAME as STATE_FILE
from smr_client.disclosure.state import open_state
from smr_client.enrolment import load_site
from smr_client.executors import LocalThreads, prepare_process
from smr_client.operator_tools.local_sources import LocalSources
from smr_client.operator_tools.model_preview import ModelPreview, model_preview
from smr_client.operator_tools.noisy_preview import NoisyPreview, noisy_preview
from smr_client.operator_tools.pool_preview import PoolPreview, pool_preview
from smr_client.operator_tools.survival_preview import SurvivalPreview, survival_preview
from smr_client.party import Party
from smr_client.pipeline import Pipeline
from smr_client.work.guard import Guard
from smr_client.work.tables import Dataset, FolderTable
from smr_common.errors import SmrError
from smr_common.identity.membership import Member
from smr_common.identity.pools import Pool
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Job, Task
from smr_common.protocol.messages import Describe, Propose
from smr_common.protocol.resolution import Draft, resolve_fit
from smr_common.protocol.wire.envelopes import Envelope
from smr_common.protocol.wire.jobs import SignedJob
from smr_common.refusals import Code, Hold, Refusal
from smr_common.runtime.database import Database
from smr_common.runtime.display import printable
from smr_common.runtime.documents import to_json
from smr_common.runtime.files import make_private_folder


@dataclass(frozen=True)
class Wait:
    reason: Hold
    detail: str


@dataclass(frozen=True)
class Preview:
    shown: ModelPreview | NoisyPreview | PoolPreview | SurvivalPreview
    holds: tuple[Wait, ...] | None  # In a pool, whose totals are not known offline: those of its text, or None.
    needs_study: bool = False

    def printed(self) -> dict[str, Any]:
        content: dict[str, Any] = to_json(self.shown)
        facts = content.pop("facts", ())
        return content | {name: value for name, value, _ in facts} | {"holds": to_json(self.holds)}

    def text(self) -> str:
        verdict = [f"It would wait for you ({wait.reason}): {wait.detail}." for wait in self.holds or ()]
        if self.needs_study:
            verdict.append("Outside a study that you have approved it would be refused, since `jobs` is `studies`.")
        elif self.holds == ():
            verdict.append("From an analyst whom you know, it would not wait for you.")
        return "\n\n".join(filter(None, [self.shown.text(), "\n".join(map(printable, verdict))]))


def preview_at(home: Path, data: Path, model: Task | Draft, policy_file: Path | None) -> Preview:
    """Preview under a site's own name, policy and ledgers, or with the defaults if it has not joined yet."""
    member: Member | None
    try:
        member, scratch = load_site(home), make_private_folder(home / "cache")
    except SmrError:
        member = scratch = None
    site, pool = (member.identity.name, pinned_pool(member.folder)) if member else ("here", None)
    path = policy_file or home / FILE_NAME
    policy = load_policy(path) if policy_file or scratch or path.exists() else Policy()
    state = open_state(home) if member and (home / STATE_FILE).exists() else None
    seed = imputation_seed(member.folder) if member else b""
    found = preview(data, site, model, in_this_home(state, policy) if state else policy, scratch, pool, state, seed)
    return replace(found, needs_study=policy.jobs == "studies")


def preview(
    data: Path,
    site: str,
    model: Task | Draft,
    policy: Policy,
    scratch: Path | None,
    pool: Pool | None = None,
    state: Database | None = None,
    seed: bytes = b"",
) -> Preview:
    """Levels are this site's alone. Other sites' levels would add columns of zeros, or move the reference."""
    prepare_process()
    executor = LocalThreads()
    with tempfile.TemporaryDirectory(prefix="preview-", dir=scratch) as folder:
        dataset = Dataset(data, Cache(Path(folder), 2**62, executor, site_cache=scratch), executor)
        table = FolderTable(dataset, dataset.snapshot(cell_by_cell=bool(policy.privacy_budget)), "preview")
        try:
            task = model if isinstance(model, Task) else resolve_fit(model, LocalSources(site, table, policy))
            policy.check_task(task)
            if task.privacy:
                table = FolderTable(dataset, dataset.snapshot(cell_by_cell=True), "preview")
            if pool:
                return Preview(
                    pool_preview(task, table, site, pool, policy), _waits(unusual.holds_of_task(policy, task)) or None
                )
            pipeline = Pipeline(task, table, Party(site, seed=seed))
            show = noisy_preview if task.privacy else model_preview if isinstance(task, Fit) else survival_preview
            shown = show(pipeline, policy)
            holds = _holds(pipeline, policy, state or open_state(Path(folder)))
        except Refusal as refusal:
            if refusal.reason is Code.UNKNOWN_COLUMN:
                raise Refusal(refusal.reason, refusal.column, "`smr-client inspect` lists the columns.") from None
            raise
    return Preview(shown, _waits(holds))


def _waits(holds: list[Held]) -> tuple[Wait, ...]:
    return tuple(Wait(hold.reason, hold.detail) for hold in holds)


def _holds(pipeline: Pipeline, policy: Policy, state: Database) -> list[Held]:
    """Put the job to the gate's own checks as a proposal, which enters no ledger."""
    task, party, question = pipeline.work.task, pipeline.party, Propose(0)
    job = SignedJob("preview", Job(b"", "operator", (party.site,), 1, task), Envelope())
    holds = [*unusual.holds_of_task(policy, task), *standing_holds(state, policy)]
    if task.privacy:
        try:
            budget.check(state, policy, job.id, task.privacy, 1)
        except Held as hold:
            holds.append(hold)
        return holds
    guard = Guard(job, pipeline.work.table, None, party, ExpressionLedger(state))
    describe = partial(pipeline.compute, 0, Describe(), policy.rules_for(task, question))
    first, findings = guard.beside(describe, question, policy)
    release = ConsentRelease([first])
    clearance = clear(Proposal(task, question, party, release, findings), policy, read_ledgers(state, release))
    if clearance.refusal:
        raise clearance.refusal
    return [*holds, *clearance.holds]
