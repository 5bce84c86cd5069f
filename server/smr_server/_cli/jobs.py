"""Commands about jobs that were launched before."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from smr_common.errors import SmrError
from smr_common.runtime.commands import AsJson, Home, JobId, say
from smr_common.runtime.display import printable, table, when
from smr_common.runtime.documents import to_json
from smr_server._cli.context import finished_job, known_aggregator, session_at
from smr_server._cli.launching import Csv, Outputs, Report, Representatives, follow, warn

if TYPE_CHECKING:
    from smr_common.generated.service_pb2 import JobStatus

app = typer.Typer()
Out = Annotated[Path | None, typer.Option(metavar="FILE", help="Where to write it.")]


def _facts(status: "JobStatus") -> dict[str, Any]:
    from smr_common.protocol.wire.jobs import state_name

    return {
        "job": status.job,
        "state": state_name(status.state),
        "analyst": status.analyst,
        "created": status.created,
        "formula": status.formula,
        "stage": status.stage or None,
        "waiting_for": {wait.site: wait.reason for wait in status.waits},
    }


@app.command()
def jobs(
    most: Annotated[int, typer.Option("--limit", min=1, max=10**6, metavar="N", help="How many.")] = 1_000,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """List jobs, the newest first."""
    found = [_facts(status) for status in session_at(home).jobs(most)]
    rows = [
        (j["job"], when(j["created"]), j["analyst"], j["state"], ", ".join(j["waiting_for"]), j["formula"])
        for j in found
    ]
    print(
        json.dumps(found, indent=2)
        if as_json
        else table([("Job", "Launched", "Analyst", "State", "Waiting for", "Formula"), *rows])
    )


@app.command()
def show(
    job: JobId,
    wait: Annotated[bool, typer.Option("--wait", help="Follow a running job to its end.")] = False,
    as_json: AsJson = False,
    report: Report = None,
    representatives: Representatives = None,
    csv: Csv = None,
    home: Home = None,
) -> None:
    """Print a job's result, or where it stands."""
    session, outputs = session_at(home), Outputs(as_json, report, representatives, csv)
    outputs.check()
    status, signed, finished = session.peek(job)
    if finished is None and not wait:
        lines = [
            f"Job {status.job} is running: {status.stage}",
            *(f"  waiting for {w.site}: {w.reason}" for w in status.waits),
        ]
        print(json.dumps(_facts(status)) if as_json else "\n".join(map(printable, lines)))
        return
    from smr_server._analyst.further_jobs import find_further

    outputs.deliver(session, find_further(session, finished or follow(session, signed, launch=False)))


@app.command()
def cancel(job: JobId, home: Home = None) -> None:
    """End one of your running jobs."""
    facts = _facts(session_at(home).cancel(job))
    say(
        f"Job {facts['job']} is cancelled."
        if facts["state"] == "cancelled"
        else f"Job {facts['job']} had already ended: {facts['state']}."
    )


@app.command()
def report(job: JobId, out: Out = None, home: Home = None) -> None:
    """Write a job's report as one HTML page, by default JOB.html."""
    from smr_server._analyst.further_jobs import find_further

    session = session_at(home)
    finished = find_further(session, finished_job(session, job))
    out = out or Path(f"{finished.signed.id}.html")
    Outputs(report=out).write_files(session, finished)
    print(out)


@app.command()
def flow(job: JobId, as_json: AsJson = False, home: Home = None) -> None:
    """Show how many rows each site had, filtered out, dropped and analysed in a job. No site is asked."""
    from smr_server._results.flow import flow_notes, flow_of, flow_rows

    finished = finished_job(session_at(home), job)
    flows = flow_of(finished.signed.job.task, finished.result())
    print(
        json.dumps(to_json(flows))
        if as_json
        else "\n".join([table(flow_rows(flows), "<>>>>>"), "", *flow_notes(flows)])
    )


@app.command()
def compare(job: JobId, other: JobId, as_json: AsJson = False, home: Home = None) -> None:
    """Compare two fits of the same rows by likelihood ratio and AIC."""
    from smr_server._outputs import comparison

    session = session_at(home)
    result = comparison.compare(finished_job(session, job).model(), finished_job(session, other).model())
    print(json.dumps(to_json(result)) if as_json else result.text())


@app.command()
def contrast(
    job: JobId,
    terms: Annotated[
        list[str],
        typer.Argument(metavar="TERM[=WEIGHT]", help="As the fit names them. A weight follows the last =, or is 1."),
    ],
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Estimate a weighted sum of a fit's coefficients. No site is asked."""
    from smr_server._outputs.contrast import contrast_of, contrast_text, read_weights

    fit, result = finished_job(session_at(home), job).model()
    found = contrast_of(result, read_weights(result, terms))
    for warning in result.cautions():
        say(f"Warning: {warning}")
    print(json.dumps(found.to_dict()) if as_json else contrast_text(result, [found]))
    result.check(fit)


@app.command()
def predict(
    job: JobId,
    file: Annotated[Path, typer.Argument(help="A local file, in any format that sites read.")],
    linear: Annotated[bool, typer.Option("--linear", help="Give the linear predictor, not the mean.")] = False,
    site: Annotated[
        str | None, typer.Option(metavar="NAME", help="The rows' site, for a model with site() or --baseline.")
    ] = None,
    skip_unseen: Annotated[
        bool, typer.Option("--skip-unseen", help="Leave a row empty if it has a level that the fit never saw.")
    ] = False,
    out: Out = None,
    home: Home = None,
) -> None:
    """Score a local file. Prints CSV: each row's number and its prediction."""
    from smr_common.runtime.files import require_csv_name, require_writable, write_file
    from smr_server._outputs import prediction
    from smr_server._outputs.column_kinds import predictor_kinds
    from smr_server._outputs.csv_files import csv_text
    from smr_server._outputs.new_rows import read_local_file

    if out and out.is_file() and file.exists() and out.samefile(file):
        raise SmrError("file", f"--out would overwrite the input {file}. Give another name.")
    require_csv_name(out)
    require_writable(out)
    fit, result = finished_job(session_at(home), job).model()
    rows = read_local_file(file, predictor_kinds(fit, result))
    found = prediction.predict(fit, result, rows, linear=linear, site=site, skip_unseen=skip_unseen, warn=warn)
    lines = enumerate(zip(*(column.tolist() for column in found.values()), strict=True), 1)
    text = csv_text([["row", *found], *([row, *to_json(values)] for row, values in lines)])
    if out:
        write_file(out, text)
    else:
        print(text, end="")


@app.command()
def export(job: JobId, out: Out = None, home: Home = None) -> None:
    """Write a job's signed transcript, by default to JOB.transcript.json."""
    from smr_common.protocol.wire.jobs import job_id
    from smr_server._rounds.transcript import write_transcript

    envelopes = session_at(home).transcript(job)
    out = out or Path(f"{job_id(envelopes[0])}.transcript.json")
    write_transcript(out, envelopes)
    print(out)


@app.command()
def verify(
    file: Annotated[Path, typer.Argument(help="A transcript.")],
    key: Annotated[
        str | None, typer.Option("--key", metavar="KEY", help="The aggregator's fingerprint. Default: the home's.")
    ] = None,
    as_json: AsJson = False,
    home: Home = None,
) -> None:
    """Check every signature in a transcript and recompute its result, offline."""
    from smr_server._analyst.verification import as_fingerprint, verify_transcript
    from smr_server._rounds.transcript import read_transcript

    key = known_aggregator(home) if key is None else as_fingerprint(key)
    try:
        verdict = verify_transcript(read_transcript(file), key)
    except SmrError as error:
        if error.code in ("file", "transcript", "version"):
            raise
        raise SmrError(
            "transcript", f"The transcript does not verify: {error}. Do not rely on it; export the job again."
        ) from None
    unknown = "the aggregator's key is not known here. Check the keys with their owners, or give --key."
    warnings = [] if verdict.aggregator_key_known else [unknown]
    if verdict.corrected:
        fields = ", ".join(verdict.corrected)
        warnings.append(f"an earlier release gives the stated result, and this one corrects {fields}. Use today's.")
    for warning in (*warnings, *(verdict.result.cautions() if verdict.result else ())):
        say(f"Warning: {warning}")
    if as_json:
        print(json.dumps(to_json(verdict) | {"warnings": warnings}))
        return
    print(f"All {verdict.signatures} signatures of job {verdict.job} are sound.")
    print(table([(signer.role, signer.name, signer.key) for signer in verdict.signers]))
    if verdict.result is None:
        print(f"The job ended as {verdict.state}, so there is no result to recompute.")
    else:
        print(f"Recomputed from the sites' replies, the result is {'now' if verdict.corrected else 'as stated'}:\n")
        print(verdict.result.text())
