"""The Python API of study plans."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from smr_common.option_fields import converted
from smr_common.study.document import Finding
from smr_common.study.reading import check_plan_file, load_plan
from smr_server._analyst.arguments import as_path, site_folders
from smr_server._study import ROWS, SITES
from smr_server._study.dummy import write_dummy
from smr_server._study.outcome import StudyResult
from smr_server._study.running import simulate_plan

_Path = str | os.PathLike[str]


@dataclass(frozen=True)
class StudyCheck:
    """What `check_study` found. Each mistake and each note has a `line` and a `message`."""

    mistakes: tuple[Finding, ...]
    notes: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        return not self.mistakes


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
        return simulate_plan(checked, None if data is None else site_folders(data, Path(scratch)), warnings.warn)
