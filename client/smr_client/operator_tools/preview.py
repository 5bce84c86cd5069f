"""`smr-client preview`: what a fit would first send, worked out offline. Nothing is signed or recorded."""

import tempfile
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from smr_client.cache.store import Cache
from smr_client.disclosure.pinned_pool import pinned_pool
from smr_client.disclosure.policy import FILE_NAME, Policy, load_policy
from smr_client.enrolment import load_site
from smr_client.executors import LocalThreads, prepare_process
from smr_client.operator_tools.local_sources import LocalSources
from smr_client.operator_tools.pool_preview import pool_preview
from smr_client.party import Party
from smr_client.pipeline.pipeline import Pipeline
from smr_client.pipeline.tables import Dataset, FolderTable
from smr_common.errors import SmrError
from smr_common.identity.membership import Member
from smr_common.identity.pools import Pool
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task
from smr_common.protocol.job_kinds import part_of
from smr_common.protocol.resolution import Sources, check_draft, resolve_fit
from smr_common.refusals import Code, Refusal
from smr_common.runtime.files import make_private_folder


class Preview(Protocol):
    """A dataclass, whose fields are what `--json` prints."""

    def text(self) -> str: ...


def preview_at(
    home: Path, data: Path, formula: str, options: Mapping[str, Any], policy_file: Path | None, curves: bool = False
) -> Preview:
    """Preview under a site's own name and policy, or with the defaults if it has not joined yet."""
    model: Task | Callable[[Sources], Fit] = partial(resolve_fit, formula, options)
    if curves:
        model = part_of("survival", "task").make_survival(formula, **options)
    else:
        check_draft(formula, options)
    member: Member | None
    try:
        member, scratch = load_site(home), make_private_folder(home / "cache")
    except SmrError:
        member = scratch = None
    site, pool = (member.identity.name, pinned_pool(member.folder)) if member else ("here", None)
    path = policy_file or home / FILE_NAME
    policy = load_policy(path) if policy_file or scratch or path.exists() else Policy()
    return preview(data, site, model, policy, scratch, pool)


def preview(
    data: Path,
    site: str,
    model: Task | Callable[[Sources], Fit],
    policy: Policy,
    scratch: Path | None,
    pool: Pool | None = None,
) -> Preview:
    """Levels are this site's alone. Other sites' levels would add columns of zeros, or move the reference."""
    prepare_process()
    executor = LocalThreads()
    with tempfile.TemporaryDirectory(prefix="preview-", dir=scratch) as folder:
        dataset = Dataset(data, Cache(Path(folder), 2**62, executor), executor)
        table = FolderTable(dataset, dataset.snapshot(cell_by_cell=bool(policy.privacy_budget)), "preview")
        try:
            fit = model if isinstance(model, Task) else model(LocalSources(site, table, policy))
            policy.check_task(fit)
            if fit.privacy:
                table = FolderTable(dataset, dataset.snapshot(cell_by_cell=True), "preview")
            if pool:
                return pool_preview(fit, table, site, pool, policy)
            found: Preview = part_of(fit.kind, "preview").preview(Pipeline(fit, table, Party(site)), policy)
        except Refusal as refusal:
            if refusal.reason is Code.UNKNOWN_COLUMN:
                raise Refusal(refusal.reason, refusal.column, "`smr-client inspect` lists the columns.") from None
            raise
    return found
