"""Run a description or an evaluation on frames, in process or at a site with its real gate."""

import json

import pandas as pd

from played import SiteUnderTest
from smr_client.design.people import units_of
from smr_client.design.pieces import MemoryPiece
from smr_common.formula.columns import ColumnKind
from smr_common.formula.values import Factor, Numbers
from smr_common.kinds.describe.figures import Figures
from smr_common.kinds.private_describe.task import DescribeOptions
from smr_common.protocol.messages import PROPOSAL_STEP, Consent, Propose
from smr_common.protocol.options import make_fit
from smr_server._analyst.choosing import choose, evaluation_of
from smr_server._kinds.registry import start_rounds
from smr_server._results.result import Result
from smr_server._rounds.dialogue import Exchange, Parties, advance
from smr_server._rounds.validation import validate_answer
from support import ROOT, RULES
from tests.harness.in_process import Pool, Site, run_job

FLCHAIN = json.loads((ROOT / "tests/data/flchain.json").read_text())


def flchain():
    return pd.read_csv(ROOT / "tests/data/flchain.csv.gz")


def runs(frame, count):
    """Cut the rows in their order, so that sites differ as the data are sorted."""
    return [frame.iloc[part * len(frame) // count : (part + 1) * len(frame) // count] for part in range(count)]


def _values(column):
    if column.dtype.kind in "fiub":
        return Numbers(column.to_numpy(float), ColumnKind.BOOLEAN if column.dtype == bool else ColumnKind.NUMBER)
    codes, labels = pd.factorize(column)
    return Factor(codes, list(labels))


def parties_of(task, frames, pool=False, rules=RULES, unit=None, pieces=1):
    def piece(frame):
        values = {name: _values(frame[name]) for name in frame}
        return MemoryPiece(values, len(frame), 0, units_of(values[unit]) if unit else None)

    each = rules if isinstance(rules, list) else [rules] * len(frames)
    sites = [Site(f"s{n}", task, [*map(piece, runs(frame, pieces))], each[n]) for n, frame in enumerate(frames)]
    return [Pool("pool", sites)] if pool else sites


def description(columns, **options):
    return choose(columns, DescribeOptions.read(options), None, None)


def describe(frames, columns, by=None, where=None, quantiles=None, **setting):
    task = description(columns, by=by, where=where, quantiles=quantiles)
    return run_job(task, parties_of(task, frames, **setting))


def told(frame, columns, by=None, **setting):
    """Return all that the aggregator hears from one site."""
    task = description(columns, by=by)
    (site,) = parties_of(task, [frame], **setting)
    run_job(task, [site])
    outline, sums = (answer for _, answer in site.answers)
    return outline, Figures.from_sums(sums, outline, by is not None)


def evaluation(frames, formula, where=None, **options):
    fit = make_fit(formula, **options)
    return evaluation_of(fit, run_job(fit, parties_of(fit, frames)), where)


def evaluate(task, frames, **setting):
    return run_job(task, parties_of(task, frames, **setting))


def run_at(site: SiteUnderTest, task):
    """Return a whole job's result, or the notice or refusal that met its proposal."""
    job = site.job(task)
    if not isinstance(consent := site.ask(job, PROPOSAL_STEP, Propose(1)), Consent):
        return consent
    dialogue, step, exchange, rows = start_rounds(job.job.task, Parties("job", 1)), 0, None, 0
    while not isinstance(question := advance(dialogue, exchange), Result):
        answer = site.ask(job, step, question)
        rows = rows or answer.rows
        validate_answer(job.job.task, question, answer, rows)
        step, exchange = step + 1, Exchange(question, {"s": answer})
    return question
