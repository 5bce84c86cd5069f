"""The Python API of studies, but for the calls that need a federation."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from smr_common.option_fields import converted
from smr_common.runtime.documents import to_json
from smr_common.study.document import Finding
from smr_common.study.reading import check_plan_file, load_plan
from smr_server._analyst.arguments import as_path, as_text, site_folders
from smr_server._study import ROWS, SITES
from smr_server._study.dummy import write_dummy
from smr_server._study.folder import verify_folder, write_folder
from smr_server._study.outcome import StudyRecord
from smr_server._study.session import StudyStatus as StudyStatus
from smr_server._study.simulating import simulate_plan

_Path = str | os.PathLike[str]


@dataclass(frozen=True)
class StudyCheck:
    """What `check_study` found. Each mistake and each note has a `line` and a `message`."""

    mistakes: tuple[Finding, ...]
    notes: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        return not self.mistakes


class StudyResult:
    """How a study's analyses ended. `states` has each one's: done, refused, waiting or failed."""

    def __init__(self, record: StudyRecord) -> None:
        self._record = record
        self.name, self.code, self.dummy = record.study.plan.name, record.study.code, record.is_dummy
        self.states: dict[str, str] = {name: outcome.state for name, outcome in record.outcomes.items()}
        self.done: bool = all(state == "done" for state in self.states.values())

    def __repr__(self) -> str:
        return self.summary()

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        return self._record.printed()

    def summary(self) -> str:
        """Return what the command prints."""
        return self._record.text()

    def write(self, out: _Path) -> Path:
        """Write what `--out` does, and return the path of the report."""
        return write_folder(as_path(out, "out"), self._record)


def check_study(plan: _Path) -> StudyCheck:
    """Return every mistake in a plan's file, and a note on each expression that is not conventional."""
    checked = check_plan_file(as_path(plan, "plan"))
    return StudyCheck(checked.mistakes, checked.notes)


def write_dummy_rows(plan: _Path, out: _Path, *, rows: int = ROWS, sites: int = SITES, seed: int = 0) -> list[Path]:
    """Write `rows` dummy rows for each site under `out`, which must be new or empty. Return the sites' folders."""
    sizes = (converted(value, int, name) for name, value in (("rows", rows), ("sites", sites), ("seed", seed)))
    return write_dummy(load_plan(as_path(plan, "plan")), as_path(out, "out"), warnings.warn, *sizes)


def simulate_study(plan: _Path, data: Any = None) -> StudyResult:
    """Run a plan's analyses on dummy rows, or on `data` as `simulate` takes it. A refused analysis raises nothing."""
    checked = load_plan(as_path(plan, "plan"))
    with TemporaryDirectory(prefix="smr-frames-") as scratch:
        folders = None if data is None else site_folders(data, Path(scratch))
        return StudyResult(simulate_plan(checked, folders, warnings.warn))


def verify_study(out: _Path, *, key: str | None = None) -> dict[str, Any]:
    """Check a study's output offline, and return what `study verify --json` prints. Raise `SmrError` if it is unsound.

    `key` is the aggregator's fingerprint. Without it, anyone could have made the whole folder.
    """
    verdict = verify_folder(as_path(out, "out"), None if key is None else as_text(key, "key"))
    for warning in verdict.warnings:
        warnings.warn(warning, stacklevel=2)
    return dict(to_json(verdict))
