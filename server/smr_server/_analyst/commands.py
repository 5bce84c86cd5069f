"""Run the jobs that a command needs first, and sign its last. Each tells the sites of the whole command."""

import secrets
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

from smr_common.errors import SmrError
from smr_common.formula.tree import Column
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.private_describe.task import DescribeOptions
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Command, Task
from smr_common.protocol.resolution import ANY_COLUMNS, Draft, expanded_fit, fitted_writer, typed_fit, with_constants
from smr_common.protocol.wire.jobs import SignedJob
from smr_server._analyst.fit_sources import FederationSources
from smr_server._analyst.session import Finished, Session
from smr_server._results.result import CODES_REVISION, Result


@dataclass
class CommandSigner:
    """Use one for a single command. One that needs no other job is signed as a job by itself."""

    session: Session
    sites: Sequence[str]  # None named means all.
    timeout: int | None
    follow: Callable[[SignedJob], Finished]  # Launches a job and waits for it.
    warn: Callable[[str], None]
    _command: Command | None = field(default=None, init=False)
    _asked: Fit | None = field(default=None, init=False)

    def fit(self, draft: Draft) -> SignedJob:
        expanded: Task | None = None

        def run(task: Task) -> Result:
            return self._run(task, lambda: expanded or typed_fit(draft, sources))

        sources = FederationSources(self.session, self.sites, run, self.warn)
        expanded = fit = expanded_fit(draft, sources)
        if fit.has_further_fits:
            if self.session.aggregator_revision < CODES_REVISION:  # Only a warning's code tells of separation.
                raise SmrError("version", "--subgroups and --by-site need a newer aggregator. Ask for its upgrade.")
            self._asked = fit
            self._begin(lambda: fit)
        self._expand(fit)
        return self._sign(with_constants(fit.alone, sources))

    def finish(self, signed: SignedJob) -> Finished:
        """Run the job that `fit` has signed, and any that follow it."""
        finished = self.follow(signed)
        if self._asked is None:
            return finished
        from smr_server._analyst.further_jobs import run_further

        return run_further(self.session, finished, self._asked, self.follow)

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

    def margins(self, job: str, factor: str, where: str | None) -> Finished:
        """Run the job, by default at the fit's sites. The fit's own warnings apply to it, and are repeated."""
        from smr_server._analyst.choosing import margins_of

        status, _, finished = self.session.peek(job, figures=True)
        if finished is None:
            raise SmrError("job", f"Job {status.job} has not ended. `smr-server show {status.job} --wait` follows it.")
        fit, result = finished.model()
        task = margins_of(fit, result, factor, where, finished.figures)
        signed = self.session.sign(task, self.sites or task.fit_sites, self.timeout)
        for warning in result.cautions():
            self.warn(f"Of the fit: {warning}")
        if fit.impute:
            self.warn("The fit imputed missing values, but its margins are averages over the complete rows.")
        return self.follow(signed)

    def _run(self, task: Task, draft: Callable[[], Task]) -> Result:
        self._begin(draft)
        return self.follow(self._sign(task)).result()

    def _begin(self, draft: Callable[[], Task]) -> None:
        if self._command is None:
            self._command = Command(secrets.token_bytes(16), typed := draft(), typed)

    def _expand(self, task: Task) -> None:
        self._command = self._command and replace(self._command, expanded=task)

    def _sign(self, task: Task) -> SignedJob:
        return self.session.sign(task, self.sites, self.timeout, self._command)
