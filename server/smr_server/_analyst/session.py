"""An analyst's connection to the aggregator. It imports no NumPy, so that `fit` starts quickly."""

import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import grpc

from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.generated.service_pb2_grpc import AnalystServiceStub
from smr_common.identity.membership import Member, Role, join, read_invite
from smr_common.identity.signing_keys import ensure_signing_key, load_signing_key
from smr_common.identity.transport import CALL_SECONDS, METADATA, backoff, may_pass
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import COMMANDS_REVISION, Command, Job, Task
from smr_common.protocol.wire.envelopes import Envelope, key_fingerprint, rejected, unseal
from smr_common.protocol.wire.jobs import SignedJob, job_id, open_job, sign_job
from smr_common.refusals import Hold
from smr_common.runtime.files import make_private_folder
from smr_server._kinds.registry import read_result
from smr_server._results.model_fit import ModelFit
from smr_server._results.result import Result

ANALYST_FOLDER = "analyst"
DEFAULT_TIMEOUT = 86_400
_LAUNCH_SECONDS = 60
Response = TypeVar("Response")
Watcher = Callable[[pb.JobStatus], None]


@dataclass(frozen=True)
class Finished:
    signed: SignedJob
    outcome: pb.Outcome
    figures: bytes = b""  # The envelope that later jobs carry: in a study, or if it was asked for.
    completed: ModelFit | None = None  # The result with those of its further jobs.

    def result(self) -> Result:
        """Return the result, or raise the job's error."""
        if self.outcome.state != pb.JOB_STATE_DONE:
            raise SmrError(self.outcome.error_code, self.outcome.error)
        return self.completed or read_result(self.signed.job.task, self.outcome.result)

    def model(self) -> tuple[Fit, ModelFit]:
        task = self.signed.job.task
        if not (isinstance(task, Fit) and isinstance(result := self.result(), ModelFit)):
            raise SmrError("job", f"Job {self.signed.id} fits no model. Name a fit; `smr-server jobs` lists them.")
        return task, result


def join_analyst(home: Path, invite_file: Path, proxy: str) -> Member:
    invite = read_invite(invite_file, Role.ANALYST)
    folder = make_private_folder(make_private_folder(home) / ANALYST_FOLDER)
    return join(folder, invite, ensure_signing_key(folder), proxy)


def chosen_sites(names: Sequence[str], listed: Sequence[pb.Site]) -> tuple[str, ...]:
    """Return the named sites and the members of the named pools, or with no name every enrolled site."""
    if not listed:
        raise SmrError("sites", "No site has joined yet. Invite one with `smr-server invite NAME --out FILE`.")
    named = (member for name in names for member in [s.name for s in listed if s.pool == name] or [name])
    return tuple(dict.fromkeys(named)) or tuple(site.name for site in listed)


def _with_likely_holds(status: pb.JobStatus, job: Envelope) -> pb.JobStatus:
    """An earlier aggregator has no word for a hold on an unusual expression, so find any in the job itself."""
    for wait in status.waits:
        if wait.held and not wait.hold:
            from smr_common.protocol.commands import name_unusual

            if parts := name_unusual(open_job(job).job):
                wait.hold = Hold.UNUSUAL_EXPRESSION
                wait.reason += f", or perhaps {Hold.UNUSUAL_EXPRESSION.cause}. Unusual: {parts}"
    return status


class Session:
    def __init__(self, home: Path) -> None:
        self.member = Member.load(
            home / ANALYST_FOLDER, "Run `smr-server init`, or `smr-server join FILE` with an invite."
        )
        self._key = load_signing_key(self.member.folder)
        self._channel: grpc.Channel | None = None
        self._revision = 1

    @property
    def aggregator_revision(self) -> int:
        """The aggregator's revision of the protocol. Asking connects, unless connected."""
        return self._call(lambda _: self._revision)

    @property
    def fingerprint(self) -> str:
        return key_fingerprint(self._key.public_key().public_bytes_raw())

    def close(self) -> None:
        if self._channel is not None:
            self._channel.close()
        self._channel = None

    def _call(self, call: Callable[[AnalystServiceStub], Response]) -> Response:
        try:
            if self._channel is None:
                self.member = self.member.reloaded()
                self._channel = self.member.channel()
                self._revision = self.member.greet(self._channel).revision or 1
            return call(AnalystServiceStub(self._channel))
        except (grpc.RpcError, SmrError) as error:
            self.close()
            raise error if isinstance(error, SmrError) else self.member.explain(error) from None

    def sites(self) -> list[pb.Site]:
        return list(self._call(lambda stub: stub.ListSites(pb.ListSitesRequest(), CALL_SECONDS, METADATA)).sites)

    def jobs(self, most: int) -> list[pb.JobStatus]:
        return list(self._call(lambda stub: stub.ListJobs(pb.ListJobsRequest(most=most), CALL_SECONDS, METADATA)).jobs)

    def cancel(self, job: str) -> pb.JobStatus:
        return self._call(lambda stub: stub.Cancel(pb.CancelRequest(job=job), CALL_SECONDS, METADATA)).status

    def transcript(self, job: str) -> list[Envelope]:
        return self._call(lambda stub: [r.envelope for r in stub.Export(pb.ExportRequest(job=job), metadata=METADATA)])

    def sign(
        self, task: Task, sites: Sequence[str] = (), timeout: int | None = None, command: Command | None = None
    ) -> SignedJob:
        """Sign a job for the given sites and pools, or else for every enrolled site, whether or not it is online."""
        chosen = chosen_sites(sites, listed := self.sites())
        task = task.within(revision := self.common_revision(chosen, listed))
        if task.revision > self.aggregator_revision:
            raise SmrError(
                "version",
                "The aggregator runs an earlier release, which cannot do this job. Ask for it to be upgraded.",
            )
        seconds = DEFAULT_TIMEOUT if timeout is None else timeout
        job = Job(secrets.token_bytes(16), self.member.identity.name, chosen, seconds, task).with_questions(revision)
        if command and revision >= COMMANDS_REVISION and all(site.revision for site in listed if site.name in chosen):
            if isinstance(command.draft, Fit) and command.draft.by_site:
                command = replace(command, sites=chosen)
            try:
                return sign_job(replace(job, command=command), self._key)
            except SmrError as error:
                if error.code != "limit":  # A job that is too large with its command is approved by itself.
                    raise
        return sign_job(job, self._key)

    def sign_as_given(self, job: Job) -> SignedJob:
        return sign_job(job, self._key)

    def common_revision(self, names: Sequence[str], listed: Sequence[pb.Site]) -> int:
        """Return the latest revision that the aggregator and the named sites or pools know. No name means all."""
        known = (site.revision for site in listed if not names or site.name in names or site.pool in names)
        return min([self.aggregator_revision, *filter(None, known)])

    def launch(self, signed: SignedJob) -> str:
        """If the connection breaks, the job may or may not have been stored. Sending it again settles that.

        Return the id of any earlier job of its study that stands in for it.
        """
        deadline, pauses = time.monotonic() + _LAUNCH_SECONDS, backoff(1.0)
        request = pb.LaunchRequest(job=signed.envelope)
        while True:
            try:
                return self._call(lambda stub: stub.Launch(request, CALL_SECONDS, METADATA)).earlier
            except SmrError as error:
                if error.code != "unreachable" or time.monotonic() > deadline:
                    raise
            time.sleep(next(pauses))

    def peek(self, job: str, *, figures: bool = False) -> tuple[pb.JobStatus, SignedJob, Finished | None]:
        def first(stub: AnalystServiceStub) -> pb.WatchResponse:
            stream = stub.Watch(pb.WatchRequest(job=job, figures=figures), CALL_SECONDS, METADATA)
            try:
                return next(stream)
            finally:
                stream.cancel()

        news = self._call(first)
        return news.status, open_job(news.job), self._finished(job, news)

    def wait(self, job: str, watchers: Sequence[Watcher] = (), timeout: int = DEFAULT_TIMEOUT) -> Finished:
        """Follow a job to its end, through restarts of the aggregator. Give up if that is away after `timeout`."""
        deadline = time.monotonic() + timeout
        pauses: Iterator[float] = backoff(2.0)

        def watcher(status: pb.JobStatus) -> None:
            for each in watchers:
                each(status)

        def follow(stub: AnalystServiceStub) -> Finished | None:
            nonlocal pauses
            asked = Envelope()
            for news in stub.Watch(pb.WatchRequest(job=job), metadata=METADATA):
                pauses = backoff(2.0)
                if finished := self._finished(job, news):
                    return finished
                asked = news.job if news.HasField("job") else asked
                watcher(_with_likely_holds(news.status, asked))
            return None

        while True:
            try:
                if finished := self._call(follow):
                    return finished
            except SmrError as error:
                if not may_pass(error):
                    raise
                if time.monotonic() > deadline:
                    raise SmrError("timeout", f"{error} `smr-server show {job}` will tell how the job ended.") from None
                cause = f" ({error})" * (error.code == "storage")
                watcher(pb.JobStatus(job=job, stage=f"reconnecting to the aggregator{cause}"))
            time.sleep(next(pauses))

    def _finished(self, job: str, news: pb.WatchResponse) -> Finished | None:
        if not news.HasField("outcome"):
            return None
        outcome = unseal(news.outcome, pb.Outcome, self.member.aggregator_key)
        if outcome.job != job_id(news.job) or not outcome.job.startswith(job):
            raise rejected("The aggregator sent the outcome of another job.")
        return Finished(open_job(news.job), outcome, news.figures.SerializeToString())
