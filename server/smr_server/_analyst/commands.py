"""Run the jobs that a command needs first, and sign its last. Each tells the sites of the whole command."""

import secrets
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

from smr_common.formula.tree import Column
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.private_describe.task import DescribeOptions
from smr_common.protocol.job import Command, Task
from smr_common.protocol.resolution import ANY_COLUMNS, Draft, expanded_fit, fitted_writer, typed_fit, with_constants
from smr_common.protocol.wire.jobs import SignedJob
from smr_server._analyst.fit_sources import FederationSources
from smr_server._analyst.session import Finished, Session
from smr_server._results.result import Result


@dataclass
class CommandSigner:
    """Use one for a single command. One that needs no other job is signed as a job by itself."""

    session: Session
    sites: Sequence[str]  # None named means all.
    timeout: int | None
    follow: Callable[[SignedJob], Finished]  # Launches an earlier job and waits for it.
    warn: Callable[[str], None]
    _command: Command | None = field(default=None, init=False)

    def fit(self, draft: Draft) -> SignedJob:
        expanded: Task | None = None

        def run(task: Task) -> Result:
            return self._run(task, lambda: expanded or typed_fit(draft, sources))

        sources = FederationSources(self.session, self.sites, run, self.warn)
        expanded = fit = expanded_fit(draft, sources)
        self._expand(fit)
        return self._sign(with_constants(fit, sources))

    def describe(self, columns: str | Iterable[str] | None, options: DescribeOptions) -> Finished:
        """Run the last job too."""
        from smr_server._analyst.choosing import choose  # A fit starts sooner without it.

        def run(task: Task) -> Result:
            return self._run(task, lambda: settled(options.task((Column(ANY_COLUMNS[0]),))))

        def settled(task: Task) -> Task:
            return task.changed(write_models) if isinstance(task, DescribeColumns) else task

        write_models = fitted_writer(FederationSources(self.session, self.sites, run, self.warn).fitted)
        self._expand(table := settled(choose(columns, options, run, self.warn)))
        finished = self.follow(signed := self._sign(table))
        if options.tests and signed.job.task != table:
            self.warn(
                "Some members run an earlier release, so the job cannot record --tests. `show` and `verify` will give "
                "its table without them."
            )
            return replace(finished, signed=replace(signed, job=replace(signed.job, task=table)))
        return finished

    def _run(self, task: Task, draft: Callable[[], Task]) -> Result:
        if self._command is None:
            self._command = Command(secrets.token_bytes(16), typed := draft(), typed)
        return self.follow(self._sign(task)).result()

    def _expand(self, task: Task) -> None:
        self._command = self._command and replace(self._command, expanded=task)

    def _sign(self, task: Task) -> SignedJob:
        return self.session.sign(task, self.sites, self.timeout, self._command)
