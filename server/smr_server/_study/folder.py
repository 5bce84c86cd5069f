"""A study's output folder: writing it, and checking it offline.

`study.json` has the signed study, and how each analysis ended. All else in the folder follows from that and from the
transcripts. So `verify_folder` checks the transcripts, makes the other files again, and compares.
"""

import base64
import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from smr_common import __version__
from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.kinds.margins.task import Margins
from smr_common.protocol.figures import Figures
from smr_common.protocol.fit import Fit
from smr_common.protocol.wire.envelopes import Envelope, key_fingerprint, rejected, unseal
from smr_common.protocol.wire.jobs import open_job
from smr_common.runtime.display import table
from smr_common.runtime.files import read_file, write_file
from smr_common.study.proposal import Study, open_study
from smr_common.study.steps import Place, open_figures, place_of
from smr_server._analyst.choosing import with_covariance
from smr_server._analyst.figures import figures_of
from smr_server._analyst.further_jobs import further_result, parties_apart, with_own_fits
from smr_server._analyst.session import Finished
from smr_server._analyst.verification import Signer, as_fingerprint, verify_transcript
from smr_server._rounds.transcript import read_transcript, transcript_text
from smr_server._study.outcome import AnalysisOutcome, Approval, StudyRecord, with_planned_subgroups
from smr_server._study.paper import REPORT, WORD_FILE, paper_files

_INDEX, _RESULTS, _FORMAT, _VERSION = "study.json", "results.json", "smr-study", 1
_FIRST_RELEASE = (0, 3, 0)
_FOLDERS = ("tables", "transcripts")


def _numbers(release: str) -> tuple[int, ...]:
    return tuple(map(int, release.split(".")[:3]))


def _transcript_name(analysis: str, number: int, count: int) -> str:
    """No analysis has a + in its name."""
    return f"transcripts/{analysis}{f'+{number + 1}' * (number + 1 < count)}.json"


def _own_transcript_name(analysis: str, number: int) -> str:
    return f"transcripts/{analysis}+site{number + 1}.json"


def _derived_files(record: StudyRecord) -> dict[str, bytes]:
    return paper_files(record) | {_RESULTS: json.dumps(record.printed(), indent=1).encode() + b"\n"}


def _read_index(folder: Path) -> dict[str, Any]:
    path, advice = folder / _INDEX, "Give the folder that `smr-server study run --out` wrote."
    try:
        index = json.loads(read_file(path, advice))
        if index["format"] == _FORMAT and index["version"] != _VERSION:
            raise SmrError(
                "version", f"{path} has format {index['version']}, and this release reads {_VERSION}. Upgrade smr."
            )
        if index["format"] == _FORMAT and all(isinstance(name, str) for name in index["files"]):
            return dict(index)
    except (ValueError, KeyError, TypeError, RecursionError):
        pass
    raise SmrError("transcript", f"{path} is not a study's. {advice}")


def require_usable(out: Path) -> dict[str, Any]:
    """Fail before the work, not after it. Return the index of any earlier run that is there."""
    nearest = next(path for path in (out, *out.absolute().parents) if os.path.lexists(path))
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise SmrError("file", f"Cannot write in {out}. Give --out a folder that you may write in.")
    if taken := [name for name in (_INDEX, _RESULTS, REPORT, WORD_FILE, *_FOLDERS) if (out / name).exists()]:
        try:
            return _read_index(out)
        except SmrError:
            raise SmrError("file", f"{out / taken[0]} is in the way, and is no study's. Give another --out.") from None
    return {"files": [], "simulated": True}


def _require_nothing_lost(out: Path, earlier: dict[str, Any], record: StudyRecord) -> None:
    """A real result may be had only once, since its approval can end. An analysis that the plan has dropped may go."""
    done = [] if earlier.get("simulated") else [n for n in record.outcomes if f"tables/{n}.csv" in earlier["files"]]
    lost = [name for name in done if record.outcomes[name].state != "done"]
    if lost or (record.is_simulated and not earlier.get("simulated")):
        held = f"results of {', '.join(lost)} that this run lacks" if lost else "a real study's results"
        raise SmrError("file", f"{out} has {held}, so it was left as it is. Give another --out.")


def write_folder(out: Path, record: StudyRecord) -> Path:
    """Replace what an earlier run wrote there, and return the report's path."""
    _require_nothing_lost(out, earlier := require_usable(out), record)
    files = _derived_files(record)
    analyses = {}
    for name, outcome in record.outcomes.items():
        for number, envelopes in enumerate(outcome.transcripts):
            files[_transcript_name(name, number, len(outcome.transcripts))] = transcript_text(envelopes).encode()
        for number, envelopes in enumerate(outcome.own_transcripts):
            files[_own_transcript_name(name, number)] = transcript_text(envelopes).encode()
        analyses[name] = {
            "state": outcome.state,
            "error": outcome.error and [outcome.error.code, outcome.error.message],
            "warnings": outcome.warnings,
            "approved": [*map(asdict, outcome.approved)],
            "jobs": len(outcome.transcripts),
        }
    index = {"format": _FORMAT, "version": _VERSION, "release": __version__}
    index |= {"study": base64.b64encode(record.study.envelope.SerializeToString()).decode()}
    index |= {"simulated": record.is_simulated, "dummy": record.is_dummy, "analyses": analyses, "files": sorted(files)}
    try:
        out.mkdir(parents=True, exist_ok=True)
        for stale in (path for folder in _FOLDERS for path in (out / folder).glob("*")):
            if (name := stale.relative_to(out).as_posix()) in earlier["files"] and name not in files:
                stale.unlink()
        write_file(out / _INDEX, json.dumps(index, indent=1) + "\n")  # First, so that a later run knows the folder.
        for folder in _FOLDERS:
            (out / folder).mkdir(exist_ok=True)
    except OSError as error:
        raise SmrError("file", f"Cannot write in {out}: {error.strerror}. Give another --out, and run again.") from None
    for name, content in files.items():
        write_file(out / name, content)
    return out / REPORT


@dataclass(frozen=True)
class StudyVerdict:
    name: str
    code: str
    analyses: dict[str, str]  # Each one's state.
    jobs: int
    signatures: int
    aggregator_key_known: bool  # If not, anyone could have made the whole folder.
    signers: tuple[Signer, ...]
    files: tuple[str, ...]  # Those that were made again and compared.
    warnings: tuple[str, ...]

    def text(self) -> str:
        head = f"All {self.signatures} signatures of the {self.jobs} jobs of the study {self.name} are sound."
        closing = "Each job follows from the signed plan, and each result from the sites' replies."
        closing += " The report and the tables are what those results give." * (REPORT in self.files)
        signers = table([(signer.role, signer.name, signer.key) for signer in self.signers])
        return "\n\n".join([f"{head}\nCode {self.code}", signers, table([*self.analyses.items()]), closing])


def verify_folder(folder: Path, key: str | None, home_key: str | None = None) -> StudyVerdict:
    """`key` is the aggregator's fingerprint. `home_key` serves without it, unless the folder is a simulation's."""
    index = _read_index(folder)
    known = as_fingerprint(key) if key is not None else None if index.get("simulated") else home_key
    try:
        return _Verifier(folder, open_study(base64.b64decode(index["study"], validate=True)), known).verdict(index)
    except (ValueError, KeyError, TypeError, AttributeError):
        cause = f"{_INDEX} is damaged"
    except SmrError as error:
        if error.code == "version":
            raise
        cause = error.message.rstrip(".")
    raise SmrError(
        "transcript", f"The study's output does not verify: {cause}. Do not rely on it; run the study again."
    )


class _Verifier:
    def __init__(self, folder: Path, study: Study, aggregator: str | None) -> None:
        self._folder, self._study, self._aggregator = folder, study, aggregator
        self._is_known = aggregator is not None
        self._places: dict[str, Place] = {}
        self._done: dict[str, Finished] = {}
        self._signers = {Signer("proposer", study.proposer, key_fingerprint(study.envelope.signer)): None}
        self._warnings: list[str] = []
        self._editions: set[tuple[bytes, ...]] = set()

    def verdict(self, index: dict[str, Any]) -> StudyVerdict:
        plan = self._study.plan
        found = {name: self._outcome(name, index["analyses"][name]) for name in plan.order()}
        outcomes = with_planned_subgroups(plan, {name: found[name] for name in plan.analyses})
        files = _derived_files(StudyRecord(self._study, outcomes, bool(index["simulated"]), bool(index["dummy"])))
        if _numbers(index["release"]) > _numbers(__version__):
            raise SmrError("version", f"Release {index['release']} wrote {self._folder}. Upgrade smr to verify it.")
        if _numbers(index["release"]) < _FIRST_RELEASE:
            raise ValueError
        if _numbers(index["release"]) < _numbers(__version__):
            self._warnings.append("an earlier release wrote the report and the tables, so they were not compared.")
            files = {}
        for name, content in files.items():
            if read_file(self._folder / name, "") != content:
                raise rejected(f"{name} is not what the signed results give")
        if index["simulated"]:
            self._warnings.append("this is a simulation's output, whose keys were made up for it.")
        elif not self._is_known:
            self._warnings.append(
                "the aggregator's key is not known here. Check the keys with their owners, or give --key."
            )
        transcripts = [envelopes for own in outcomes.values() for envelopes in own.transcripts + own.own_transcripts]
        return StudyVerdict(
            name=plan.name,
            code=self._study.code,
            analyses={name: outcome.state for name, outcome in outcomes.items()},
            jobs=len(transcripts),
            signatures=1 + sum(map(len, transcripts)),
            aggregator_key_known=self._is_known,
            signers=tuple(self._signers),
            files=tuple(files),
            warnings=tuple(self._warnings),
        )

    def _outcome(self, name: str, stated: dict[str, Any]) -> AnalysisOutcome:
        count, sites = stated["jobs"], self._study.sites
        jobs = [self._read(_transcript_name(name, number, count), name, number, sites) for number in range(count)]
        job, result, own_jobs = jobs[-1][0].signed.id if jobs else "", None, []
        if stated["state"] == "done":
            if job not in self._done or not self._places[job].is_last:
                raise rejected(f"no transcript has the result of `{name}`")
            (result := self._done[job].result()).check(self._places[job].task)
            if isinstance(planned := self._study.plan.analyses[name].task, Fit) and planned.by_site:
                fit, pooled = self._done[job].model()
                parties = parties_apart(pooled)
                files = (_own_transcript_name(name, number) for number in range(len(parties)))
                own_jobs = [
                    self._read(file, name, count, own) for file, own in zip(files, parties.values(), strict=True)
                ]
                own_fits = (further_result(finished) for finished, _ in own_jobs)
                result = with_own_fits(fit, pooled, dict(zip(parties, own_fits, strict=True)))
        elif stated["state"] not in ("refused", "waiting", "failed"):
            raise ValueError
        cause = SmrError(*stated["error"]) if stated["error"] else None
        approved = tuple(Approval(**each) for each in stated["approved"])
        transcripts = (tuple(envelopes for _, envelopes in each) for each in (jobs, own_jobs))
        return AnalysisOutcome(stated["state"], result, cause, tuple(stated["warnings"]), approved, *transcripts)

    def _read(self, file: str, analysis: str, step: int, sites: Sequence[str]) -> tuple[Finished, Sequence[Envelope]]:
        try:
            envelopes = read_transcript(self._folder / file)
            return self._check(envelopes, analysis, step, sites), envelopes
        except SmrError as error:
            raise SmrError(error.code, f"{file}: {error}") from None

    def _check(self, envelopes: Sequence[Envelope], analysis: str, step: int, sites: Sequence[str]) -> Finished:
        verdict = verify_transcript(envelopes, self._aggregator)
        key, signed, study = envelopes[-1].signer, open_job(envelopes[0]), self._study
        self._aggregator, outcome = key_fingerprint(key), unseal(envelopes[-1], pb.Outcome, key)
        if {site.name: site.signing_key for site in outcome.sites} != {name: study.keys[name] for name in sites}:
            raise rejected("its sites or their keys are not the study's")
        if not study.admits(signed.job.analyst, signed.envelope.signer):
            raise rejected("its analyst is not one of the study's")
        place = self._places[signed.id] = place_of(signed.job, study, key, self._places.get)
        if (place.analysis, place.step) != (analysis, step):
            raise rejected("it is that of another of the study's jobs")
        assert signed.job.study
        self._editions.add(signed.job.study.editions)
        if len(self._editions) > 1:
            raise rejected("it is of another run than the others, for which a site had approved other files or rules")
        for figures in (open_figures(data, key) for data in signed.job.study.figures):
            if figures != self._figures_of(figures.job):
                raise rejected(f"the figures that it takes from job {figures.job} are not that job's")
        if isinstance(task := signed.job.task, Margins) and task != with_covariance(
            task, self._done[task.fit_job].model()[1]
        ):
            raise rejected(f"its covariance is not that of job {task.fit_job}")
        if verdict.result:
            self._done[signed.id] = Finished(signed, outcome)
        if verdict.corrected:
            self._warnings.append(
                f"this release corrects {', '.join(verdict.corrected)} of `{analysis}`. Run it again."
            )
        self._signers |= dict.fromkeys(verdict.signers)
        return Finished(signed, outcome)

    def _figures_of(self, job: str) -> Figures | None:
        finished = self._done.get(job)
        return figures_of(finished.signed.job.task, finished.result()) if finished else None
