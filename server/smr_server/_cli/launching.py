"""What every command that launches a job shares: its flags, following the job, and delivering the result."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from smr_common.runtime.commands import say

if TYPE_CHECKING:
    from smr_common.protocol.wire.jobs import SignedJob
    from smr_server._analyst.session import Finished, Session, Watcher

Sites = Annotated[str | None, typer.Option(metavar="A,B", help="Default: all enrolled sites.")]
Timeout = Annotated[int | None, typer.Option(metavar="SECONDS", help="Fail the job after this. Default: a day.")]
Report = Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a report.")]
Csv = Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write the table as CSV.")]
Representatives = Annotated[Path | None, typer.Option(metavar="FILE.csv", help="Write all that the sites sent.")]


@dataclass(frozen=True)
class Outputs:
    as_json: bool = False
    report: Path | None = None
    representatives: Path | None = None
    csv: Path | None = None

    def check(self) -> None:
        from smr_common.runtime.files import require_csv_name, require_writable

        require_writable(self.report)
        for path in (self.representatives, self.csv):
            require_writable(path)
            require_csv_name(path)

    def deliver(self, session: "Session", finished: "Finished") -> None:
        """Print a job's result and write its files. Then raise if it is no answer, as without convergence."""
        result = finished.result()
        print(json.dumps(result.printed()) if self.as_json else result.text(), flush=True)
        for warning in result.cautions():
            say(f"Warning: {warning}")
        self.write_files(session, finished)
        result.check(finished.signed.job.task)

    def write_files(self, session: "Session", finished: "Finished") -> None:
        if not (self.csv or self.report or self.representatives):
            return
        from smr_common.runtime.files import write_file
        from smr_server._kinds.registry import report_of
        from smr_server._outputs.csv_files import records_csv, representatives_csv
        from smr_server._rounds.transcript import open_transcript

        result = finished.result()
        if self.csv:
            write_file(self.csv, records_csv(result.records()))
        if not (self.report or self.representatives):
            return
        transcript = open_transcript(session.transcript(finished.signed.id), session.member.aggregator_key)
        if self.report:
            write_file(self.report, report_of(result, transcript))
        if self.representatives:
            terms = finished.model()[1].parameter_names
            write_file(self.representatives, representatives_csv(transcript, terms))
            if not any(transcript.summaries()):
                say("Warning: the sites sent sums, and no representatives. `smr-server export JOB` has them.")


def warn(text: str) -> None:
    say(f"Warning: {text}")


def warn_of_unusual(signed: "SignedJob") -> None:
    """Tell an analyst who will not follow the job why it may wait."""
    from smr_common.protocol.commands import name_unusual

    if parts := name_unusual(signed.job):
        warn(f"A site that answers only conventional expressions holds the job for its operator. Unusual: {parts}")


def follow(session: "Session", signed: "SignedJob", also: "Watcher | None" = None, launch: bool = True) -> "Finished":
    from smr_server._analyst.progress import progress

    launched = not launch
    try:
        if launch:
            session.launch(signed)
            launched = True
            say(f"Job {signed.id} at {len(signed.job.sites)} site(s)")
        with progress(signed.job.sites) as draw:
            return session.wait(signed.id, [draw, also] if also else [draw], signed.job.timeout)
    except KeyboardInterrupt:
        if also is None:
            say(f"Interrupted. Job {signed.id} goes on at the aggregator{'' if launched else ', if it got there'}.")
            say(f"`smr-server show {signed.id} --wait` follows it, and `smr-server cancel {signed.id}` ends it.")
        raise
