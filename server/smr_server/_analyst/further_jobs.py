"""Run the jobs that follow a fit with --subgroups or --by-site, and join their results to its own.

Each job's id follows from that of the first, so `show` finds them again.
"""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

from smr_common.errors import SmrError
from smr_common.limits import LIMITS
from smr_common.protocol.commands import MAIN_STEP, step_of
from smr_common.protocol.fit import Fit
from smr_common.protocol.further_fits import subgroup_fits
from smr_common.protocol.wire.jobs import SignedJob
from smr_server._analyst.session import Finished, Session
from smr_server._inference.further_fits import FurtherResult
from smr_server._results.model_fit import ModelFit

_AT_ONCE = LIMITS.open_jobs_per_analyst // 2
_Get = Callable[[Sequence[SignedJob]], list[FurtherResult]]


def run_further(session: Session, first: Finished, asked: Fit, follow: Callable[[SignedJob], Finished]) -> Finished:
    """`asked` has the options. `follow` launches a job, if that is still to do, and waits for it."""

    def run(jobs: Sequence[SignedJob]) -> list[FurtherResult]:
        results = []
        for start in range(0, len(jobs), _AT_ONCE):
            for signed in (batch := jobs[start : start + _AT_ONCE])[1:]:
                session.launch(signed)
            results += [further_result(follow(signed)) for signed in batch]
        return results

    return _completed(session, first, asked, run)


def find_further(session: Session, first: Finished) -> Finished:
    """Add the results of any further jobs that the job's command names. Nothing is launched."""

    def find(signed: SignedJob) -> FurtherResult:
        try:
            finished = session.peek(signed.id)[2]
        except SmrError as error:
            if error.code != "job":
                raise
            return SmrError("job", "Its job was never launched. Run the fit again.")
        return further_result(finished) if finished else SmrError("job", f"Its job {signed.id} has not ended.")

    job = first.signed.job
    if job.command and isinstance(asked := job.command.expanded, Fit) and step_of(job) == MAIN_STEP:
        return _completed(session, first, asked, lambda jobs: [*map(find, jobs)])
    return first


def further_result(finished: Finished) -> FurtherResult:
    try:
        return finished.model()[1]
    except SmrError as error:
        return error


def parties_apart(result: ModelFit) -> dict[str, tuple[str, ...]]:
    """Return each party's sites. A single party needs no job for its own fit, which is the pooled one."""
    return {party.name: party.members or (party.name,) for party in result.sites if len(result.sites) > 1}


def with_own_fits(fit: Fit, result: ModelFit, own_fits: Mapping[str, FurtherResult]) -> ModelFit:
    from smr_server._inference.meta_analysis import with_meta_analysis  # It loads SciPy.

    return with_meta_analysis(fit, result, own_fits or {result.sites[0].name: result})


def _completed(session: Session, first: Finished, asked: Fit, get: _Get) -> Finished:
    if not (asked.has_further_fits and isinstance(result := further_result(first), ModelFit) and result.converged):
        return first
    fit, job = replace(first.model()[0], subgroups=asked.subgroups), first.signed.job

    def signed(label: str, task: Fit, sites: tuple[str, ...]) -> SignedJob:
        nonce = hashlib.sha256(f"{first.signed.id} {label}".encode()).digest()[:16]
        return session.sign_as_given(replace(job, nonce=nonce, task=task, sites=sites).with_questions(job.revision))

    parties = parties_apart(result)
    if asked.by_site:
        own_fits = get([signed(f"at {name}", fit.alone, sites) for name, sites in parties.items()])
        result = with_own_fits(fit, result, dict(zip(parties, own_fits, strict=True)))
    if asked.subgroups:
        from smr_server._inference.subgroups import with_subgroups

        jobs = [signed(f"subgroups {number}", each.fit, job.sites) for number, each in enumerate(subgroup_fits(fit))]
        # One after another, so that each site's ledger always has them in the same order.
        result = with_subgroups(fit, result, [own for each in jobs for own in get([each])])
    return replace(first, completed=result)
