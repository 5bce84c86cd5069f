"""Take a study the whole way on a simulation, and play each site's operator with the real commands."""

import json
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from smr_common.errors import SmrError
from smr_common.identity.pools import LEAST_MEMBERS
from smr_common.protocol.job import require
from smr_common.refusals import Hold
from smr_common.study.plan import StudyPlan
from smr_server._simulation import Simulation
from smr_server._study.analyses import Listener
from smr_server._study.dummy import MARKER, write_dummy
from smr_server._study.outcome import Approval, StudyRecord
from smr_server._study.running import run_study
from smr_server._study.session import StudySession

_AT_ONCE = 4
_Say = Callable[[str], None]


def simulate_plan(
    plan: StudyPlan, folders: Sequence[Path] | None, warn: _Say, tell: _Say = lambda line: None
) -> StudyRecord:
    """With no folders, the rows are dummy ones."""
    require(plan.analyses, "The plan has no `analyses`, so there is nothing to simulate. Add one.")
    if folders is not None and plan.pool and 0 < len(folders) < LEAST_MEMBERS:
        raise SmrError("pool", f"The plan has `pool: true`, which needs {LEAST_MEMBERS} sites. Give more --data.")
    with TemporaryDirectory(prefix="smr-dummy-") as scratch:
        folders = write_dummy(plan, Path(scratch), warn) if folders is None else folders
        with Simulation(folders) as simulation:
            with closing(StudySession(simulation.home)) as session:
                session.propose(plan)
            return run_simulated(simulation, plan.name, warn, tell)


def run_simulated(
    simulation: Simulation, name: str, warn: _Say, tell: _Say = lambda line: None, timeout: int | None = None
) -> StudyRecord:
    with closing(StudySession(simulation.home)) as session:
        operators = _Operators(simulation, warn, tell)
        operators.decide(name, session.study(name, as_reported=True)[0].sites)
    study, outcomes = run_study(simulation.home, name, timeout, operators)
    outcomes = {each: replace(own, approved=tuple(operators.approved.get(each, ()))) for each, own in outcomes.items()}
    return StudyRecord(study, outcomes, True, any((folder / MARKER).exists() for folder in simulation.sites.values()))


class _Operators(Listener):
    """They approve all that they are shown."""

    def __init__(self, simulation: Simulation, warn: _Say, tell: _Say) -> None:
        super().__init__(tell)
        self._simulation, self._warn = simulation, warn
        self._problems: set[str] = set()
        self.approved: dict[str, dict[Approval, None]] = {}

    def poll(self, name: str, held_at: Sequence[str]) -> None:
        self._simulation.require_alive()
        self.decide(name, held_at)

    def decide(self, name: str, sites: Sequence[str]) -> None:
        with ThreadPoolExecutor(_AT_ONCE) as threads:
            reviews = list(threads.map(lambda site: self._review_and_approve(site, name), sites))
        for site, review in zip(sites, reviews, strict=True):
            for problem in review["problems"]:
                if (text := f"At {site}, `{problem['variable']}`: {problem['detail']}") not in self._problems:
                    self._problems.add(text)
                    self._warn(text)
            for analysis, found in review["analyses"].items():
                holds = (Hold(each["code"]) for each in found["findings"] if each["code"] in set(Hold))
                self.approved.setdefault(analysis, {}).update({Approval(site, h.value, h.cause): None for h in holds})

    def _review_and_approve(self, site: str, name: str) -> Any:
        review = json.loads(self._command(site, "review", name, "--json", "--data", self._simulation.sites[site]))
        self._command(site, "approve", name, "--code", review["code"])
        return review

    def _command(self, site: str, *arguments: str | Path) -> bytes:
        done = self._simulation.operate(site, "study", *arguments)
        if done.returncode:
            cause = done.stderr.decode(errors="replace").strip().rpartition("Error: ")[2]
            raise SmrError("simulate", f"The operator of {site} could not {arguments[0]} the study: {cause}")
        return done.stdout
