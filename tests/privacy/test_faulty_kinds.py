"""Kinds of job with deliberate faults, behind the real gate. None gets its release out, alone or in a pool."""

from dataclasses import replace

import numpy as np
import pytest

from played import SiteUnderTest
from played_pool import PoolUnderTest
from smr_client.disclosure.releases import SumsRelease
from smr_client.kinds.describe.site import DescribeWork
from smr_client.kinds.registry import work_for
from smr_client.reducer import Reducer, Vouched
from smr_client.work import category_work
from smr_client.work.row_terms import RowTerms
from smr_common.formula.tree import Column
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.protocol.agreement import agree
from smr_common.protocol.category_sums import CATEGORIES
from smr_common.protocol.messages import Plan, Query, Summary, Sums
from smr_common.refusals import Code
from support import patients, thirds

ROWS = patients(500, 6)


@pytest.fixture(params=["alone", "pool"])
def party(request, tmp_path):
    return SiteUnderTest(tmp_path, ROWS) if request.param == "alone" else PoolUnderTest(tmp_path, thirds(ROWS))


def spoil(monkeypatch, work, change):
    honest = work.answer
    monkeypatch.setattr(work, "answer", lambda *asked: change(honest(*asked)))


def with_arrays(change):
    """The kind has the reducer vouch for the changed arrays, so that only their declaration can stop them."""

    def changed(release):
        sums = Sums(tuple(change(list(release.sums.arrays))))
        bare = isinstance(release.content, Sums)
        return replace(release, content=sums if bare else Reducer(None).done().vouch(lambda _: sums, ""))

    return changed


def with_array(place, change):
    return with_arrays(lambda arrays: [*arrays[:place], change(arrays[place].copy()), *arrays[place + 1 :]])


def first_round(party):
    description = party.describe("arm ~ age", family="multinomial")
    party.plan, party.round = agree(party.current.job.task, {"party": description}, 1), 1
    return party.ask(party.current, 1, Query(party.plan, 1, CATEGORIES))


def figures(party):
    party.describe(DescribeColumns((Column("age"), Column("arm"))))
    return party.ask(party.current, 1, Query(Plan((), (), 1), 1, "figures"))


def test_the_honest_kinds_get_out(party):
    assert isinstance(first_round(party), Sums) and isinstance(figures(party), Sums)


def one_rows_values(release):
    gram, *rest = release.sums.arrays
    return replace(release, content=Sums((np.resize(ROWS[["age", "dose"]].iloc[0], gram.shape), *rest)))


FAULTS = {
    "a value for each row": with_array(2, lambda _: ROWS.age.to_numpy()),
    "a further array": with_arrays(lambda arrays: [*arrays, ROWS.age.to_numpy()]),
    "a row's values beside honest evidence": one_rows_values,
    "a row's values under the reducer's name": lambda release: replace(
        release, content=Vouched(one_rows_values(release).sums, release.content.loads, None)
    ),
    "no shares": lambda release: replace(release, content=release.sums),
    "no leverage": lambda release: replace(release, evidence=replace(release.evidence, leverage=None)),
    "no cells": lambda release: replace(release, evidence=replace(release.evidence, cells=[])),
    "a type of its own": lambda release: type("Lenient", (SumsRelease,), {"review": lambda *_: None})(**vars(release)),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_release_that_is_not_as_declared_stays(party, monkeypatch, fault):
    spoil(monkeypatch, category_work.CategoryWork, FAULTS[fault])
    assert first_round(party).reason is Code.INTERNAL_ERROR


@pytest.mark.parametrize("place", ["log_likelihood", "scores"])
def test_a_rows_values_in_a_declared_shape_stay(party, monkeypatch, place):
    def one_row(slopes, matrix, rows):
        chosen, all_rows = rows.numbers[0] * (rows.numbers[0] == ROWS.age.max()), np.ones(len(rows))
        likelihood, score = (chosen, all_rows) if place == "log_likelihood" else (all_rows, chosen)
        return RowTerms(likelihood, np.array([score, score]), {})

    first_round(party)
    monkeypatch.setattr("smr_client.kinds.multinomial.site._terms", one_row)
    assert party.next_round(np.zeros(4)).reason is Code.MAX_ROW_SHARE


@pytest.mark.parametrize(
    ("formula", "options"),
    [("event ~ age", {"family": "binomial"}), ("Surv(dose, event) ~ age", {"family": "cox"})],
)
def test_representatives_that_bypass_the_reducer_stay(party, monkeypatch, formula, options):
    assert isinstance(party.first_round(formula, **options), Summary)

    def bare(*arguments):
        work = work_for(*arguments)
        honest = work.answer
        work.answer = lambda *asked: replace(release := honest(*asked), content=release.sums)
        return work

    monkeypatch.setattr("smr_client.pipeline.work_for", bare)
    assert party.first_round(formula, **options).reason is Code.INTERNAL_ERROR


def test_a_bin_for_each_row_stays(party, monkeypatch):
    bins = np.zeros((len(ROWS), 7))
    bins[:, 1], bins[:, 2] = np.sort(ROWS.age), 1
    spoil(monkeypatch, DescribeWork, with_array(3, lambda _: bins))
    assert figures(party).reason is Code.INTERNAL_ERROR


def test_a_count_of_one_row_stays_whatever_the_evidence_says(party, monkeypatch):
    spoil(monkeypatch, DescribeWork, with_array(5, np.ones_like))
    assert figures(party).reason is Code.MIN_CELL_ROWS
