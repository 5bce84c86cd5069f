"""The calls that the R package makes, each on a thread of its own."""

import json
import os
import signal
import threading
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from itertools import count, zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

from smr_common.errors import SmrError
from smr_common.kinds.private_describe.task import DescribeOptions
from smr_common.kinds.survival.task import SurvivalOptions, survival_of
from smr_common.option_fields import read_sites, read_timeout
from smr_common.protocol.fit_options import FitOptions
from smr_common.protocol.resolution import Draft
from smr_server._cli.context import finished_job, server_home, session_at
from smr_server._cli.launching import Outputs
from smr_server._cli.r_values import (
    Json,
    as_flags,
    compare_in_turn,
    described,
    read_frame,
    read_model,
    spellings,
    text_settings,
    write_site,
)

if TYPE_CHECKING:
    from smr_common.generated.service_pb2 import JobStatus
    from smr_common.protocol.wire.jobs import SignedJob
    from smr_common.study.plan import StudyPlan
    from smr_server._analyst.commands import CommandSigner
    from smr_server._analyst.session import Finished, Session, Watcher
    from smr_server._results.result import Result
    from smr_server._simulation import Simulation
    from smr_server._study.session import StudySession, StudyStatus

_FILES = ("report", "representatives", "csv")


class RFederation:
    """The analyst's home, and the simulation that it belongs to, if any."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.home: Path | None = None
        self.simulation: Simulation | None = None
        self._starting = threading.Lock()

    def simulate(self, folders: Sequence[Path], policy: Path | None = None, pool: bool = False) -> None:
        from smr_server._simulation import Simulation

        with self._starting:
            self.simulation = Simulation(folders, policy, pool, _warn)
        self.home = self.simulation.home

    def close(self) -> None:
        self._starting.acquire()  # For good: nothing may start after this.
        if self.simulation:
            self.simulation.close()


def _warn(text: str) -> None:
    """Warn the request whose thread this is."""
    request = threading.current_thread()
    assert isinstance(request, RRequest)
    request.send(warning=text)


class RRequest(threading.Thread):
    """One call from R. It has its own connection, so the next call need not wait for an interrupted one."""

    def __init__(self, federation: RFederation, folder: Path) -> None:
        super().__init__(daemon=True)
        self._federation, self._folder = federation, folder
        self._replies = count(1)
        self._interrupted = False
        self._job: str | None = None
        self._told: set[str] = set()

    def run(self) -> None:
        actions: dict[str, Callable[..., Any]] = {
            "connect": self._connect,
            "simulate": self._simulate,
            "dummy": self._dummy,
            "columns": self._columns,
            "fit": self._fit,
            "describe": self._describe,
            "survival": self._survival,
            "study": self._study,
            "predict": self._predict,
            "compare": compare_in_turn,
            "spell": spellings,
        }
        try:
            arguments = json.loads((self._folder / "request.json").read_bytes())
            self.send(value=actions[arguments.pop("action")](**arguments))
        except SmrError as error:
            self.send(error=error.message, code=error.code)
        except OSError as error:
            self.send(error=f"{error}. Check the path, its permissions and the free space.", code="file")
        except Exception as error:  # R would otherwise wait for ever.
            self.send(error=f"smr-server failed with {error!r}. Please report this.", code="internal")

    def send(self, **reply: Any) -> None:
        path = self._folder / f"{next(self._replies)}.json"
        try:
            path.with_suffix(".part").write_text(json.dumps(reply))
            path.with_suffix(".part").rename(path)
        except FileNotFoundError:  # R has stopped listening.
            pass
        except OSError:  # As on a full disk. R notices that the session has ended.
            os.kill(os.getpid(), signal.SIGTERM)

    def interrupt(self) -> threading.Thread:
        """Return the thread that cancels the open job, which takes a while if the aggregator is away."""
        self._interrupted = True
        thread = threading.Thread(target=self._cancel, daemon=True)
        thread.start()
        return thread

    def _cancel(self) -> None:
        if job := self._job:
            with suppress(SmrError), self._session() as session:
                session.cancel(job)

    def _require_wanted(self) -> None:
        if self._interrupted:
            raise SmrError("cancelled", "The call was interrupted.")

    def _tell(self, text: str) -> None:
        if text not in self._told:
            self._told.add(text)
            self.send(message=text)

    def _session(self) -> "closing[Session]":
        return closing(session_at(self._federation.home))

    def _follow(self, session: "Session", signed: "SignedJob", *watchers: "Watcher") -> "Finished":
        self._job = signed.id
        try:
            self._require_wanted()
            session.launch(signed)
            return session.wait(signed.id, [*watchers, self._watch], signed.job.timeout)
        except SmrError:
            self._cancel()
            raise
        finally:
            self._job = None

    def _watch(self, status: "JobStatus") -> None:
        self._require_wanted()
        if self._federation.simulation:
            self._federation.simulation.watch(status)
            return
        if not status.analyst:
            self._tell(f"Job {status.job}: {status.stage}")
        for wait in status.waits:
            if not wait.reason.startswith(("computing", "reading")):
                self._tell(f"Job {status.job} waits for {wait.site}: {wait.reason}")

    def _connect(self, home: str | None) -> Json:
        self._federation.home = server_home(Path(home) if home else None)
        with self._session() as session:
            return {"home": str(self._federation.home), "sites": [site.name for site in session.sites()]}

    def _simulate(self, sites: list[Json], levels: list[Json], policy: str | None, pool: bool) -> Json:
        """A site has a `name`, and a `frame` or a `path`. `levels` has those of each column of text, in R's order."""
        from smr_common.protocol.job import check_member_name

        settings = {each["name"]: text_settings(_warn, **each) for each in levels}
        folders = []
        for site in sites:
            folder = self._federation.folder / "data" / check_member_name(site["name"])
            folder.parent.mkdir(exist_ok=True)
            if "path" in site:
                folder.symlink_to(site["path"])
            else:
                write_site(folder, read_frame(self._folder, **site["frame"]), settings)
            folders.append(folder)
        self._federation.simulate(folders, Path(policy) if policy else None, pool)
        assert self._federation.simulation
        return {"sites": list(self._federation.simulation.sites)}

    def _dummy(self, plan: str) -> None:
        from smr_common.study.reading import load_plan
        from smr_server._study.dummy import write_dummy

        self._federation.simulate(write_dummy(load_plan(Path(plan)), self._federation.folder / "data", _warn))

    def _columns(self, names: list[str], sites: list[str] | None) -> list[list[str]]:
        """Return for each name the columns that it may mean."""
        from smr_common.formula.columns import matching_columns
        from smr_server._analyst.listing import list_columns

        with self._session() as session:
            listing = list_columns(session, read_sites(sites), None, lambda job, also: self._follow(session, job, also))
        headers = {header for kinds in listing.columns.columns.values() for header in kinds}
        return [matching_columns(name, sorted(headers)) for name in names]

    def _launch(self, options: Json, run: "Callable[[CommandSigner, Json], Finished]") -> Json:
        """Run a command with the options that are its own, and deal with those that all commands share."""
        from smr_server._analyst.commands import CommandSigner

        sites, timeout = read_sites(options.pop("sites", None)), read_timeout(options.pop("timeout", None))
        outputs = Outputs(False, *(Path(path) if (path := options.pop(name, None)) else None for name in _FILES))
        outputs.check()
        with self._session() as session:
            finished = run(
                CommandSigner(session, sites, timeout, lambda job: self._follow(session, job), _warn), options
            )
            result = finished.result()
            self._warn_of(result)
            outputs.write_files(session, finished)
        result.check(finished.signed.job.task)
        return described(finished, result)

    def _warn_of(self, result: "Result", prefix: str = "") -> None:
        for text, code in zip_longest(result.cautions(), result.printed().get("warning_codes") or ()):
            self.send(warning=prefix + text, code=code)

    def _fit(self, formula: str, options: Json) -> Json:
        def run(signer: "CommandSigner", own: Json) -> "Finished":
            return signer.finish(signer.fit(Draft(formula, FitOptions.read(as_flags(FitOptions, own)))))

        return self._launch(options, run)

    def _describe(self, columns: list[str] | None, options: Json) -> Json:
        def run(signer: "CommandSigner", own: Json) -> "Finished":
            return signer.describe(columns, DescribeOptions.read(as_flags(DescribeOptions, own)))

        return self._launch(options, run)

    def _survival(self, formula: str, options: Json) -> Json:
        def run(signer: "CommandSigner", own: Json) -> "Finished":
            task = survival_of(formula, SurvivalOptions.read(as_flags(SurvivalOptions, own)))
            return signer.follow(signer.session.sign(task, signer.sites, signer.timeout))

        return self._launch(options, run)

    def _study(self, plan: str, sites: list[str] | None, timeout: float | None, out: str | None) -> Json:
        """Propose the plan, unless it stands already, and run it."""
        from smr_common.study.reading import load_plan
        from smr_server._study.analyses import Listener
        from smr_server._study.folder import require_usable, write_folder
        from smr_server._study.outcome import StudyRecord
        from smr_server._study.running import run_study
        from smr_server._study.session import StudySession
        from smr_server._study.simulating import run_simulated

        require_wanted = self._require_wanted

        class Interruptible(Listener):
            def poll(self, name: str, held_at: Sequence[str]) -> None:
                require_wanted()
                super().poll(name, held_at)

        checked, seconds, home = load_plan(Path(plan)), read_timeout(timeout), server_home(self._federation.home)
        if out:
            require_usable(Path(out))
        with closing(StudySession(home)) as session:
            status = _proposed(session, checked, read_sites(sites))
            if simulation := self._federation.simulation:
                record = run_simulated(simulation, checked.name, _warn, timeout=seconds)
            else:
                if not status.approved:
                    self._tell(status.summary())
                record = StudyRecord(*run_study(home, checked.name, seconds, Interruptible(self._tell)))
            results = {}
            for name, outcome in record.outcomes.items():
                if outcome.result:
                    self._warn_of(outcome.result, f"{name}: ")
                    results[name] = described(finished_job(session, outcome.result.job), outcome.result)
        report = str(write_folder(Path(out), record)) if out else None
        return {"result": record.printed(), "text": record.text(), "report": report, "analyses": results}

    def _predict(self, model: Json, frame: Json, linear: bool, site: str | None, skip_unseen: bool) -> Json:
        """The columns go in a file of doubles, one after another."""
        import numpy as np

        from smr_server._outputs.prediction import predict

        rows = read_frame(self._folder, **frame)
        found = predict(*read_model(**model), rows, linear=linear, site=site, skip_unseen=skip_unseen, warn=_warn)
        np.concatenate(list(found.values())).astype(np.float64).tofile(self._folder / "predictions")
        return {"names": list(found)}


def _proposed(session: "StudySession", plan: "StudyPlan", sites: Sequence[str]) -> "StudyStatus":
    """A proposal by another analyst, or to other sites, would end the approvals that the same plan has."""
    from smr_server._study.session import StudyStatus

    try:
        study, standings = session.study(plan.name)
        if study.plan.digest == plan.digest and not sites:
            return StudyStatus(study, standings)
    except SmrError as error:
        if error.code != "study":
            raise
    return session.propose(plan, sites)
