"""Generated rows at four sites, with what R gives for them. `reporting/reference.R` writes both."""

import json

import pandas as pd

from describing import parties_of
from smr_common.errors import SmrError
from smr_common.protocol.further_fits import subgroup_fits
from smr_common.protocol.options import make_fit
from smr_server._analyst.further_jobs import with_own_fits
from smr_server._inference.subgroups import with_subgroups
from support import ROOT
from tests.harness.in_process import run_job

ROWS = pd.read_csv(ROOT / "tests/reporting/rows.csv")
SITES = [rows for _, rows in ROWS.groupby("site")]
R = json.loads((ROOT / "tests/reporting/reference.json").read_text())


def run(task, frames=SITES, **setting):
    return run_job(task, parties_of(task, frames, **setting))


def attempt(task, frames, **setting):
    try:
        return run(task, frames, **setting)
    except SmrError as error:
        return error


def fitted(formula, frames=SITES, pool=False, **options):
    """Return a fit and its result, with those of its further fits."""
    fit = make_fit(formula, **options)
    result = run(fit.alone, frames, pool=pool)
    if fit.by_site:
        result = with_own_fits(fit, result, {f"s{n}": attempt(fit.alone, [own]) for n, own in enumerate(frames)})
    if fit.subgroups:
        result = with_subgroups(fit, result, [attempt(each.fit, frames, pool=pool) for each in subgroup_fits(fit)])
    return fit, result


def figures(rows, name):
    return [getattr(row, name) for row in rows]
