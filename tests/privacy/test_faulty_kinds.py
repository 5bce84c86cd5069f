"""Kinds of job with deliberate faults, behind the real gate. None gets its release out, alone or in a pool."""

from dataclasses import replace

import numpy as np
import pytest

from played import SiteUnderTest
from played_pool import PoolUnderTest
from smr_client.disclosure.releases import SumsRelease
from smr_client.kinds.describe.site import DescribeWork
from smr_client.work import category_work
from smr_client.work.reducer import RowTerms
from smr_common.formula.tree import Column
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.protocol.agreement import agree
from smr_common.protocol.category_sums import CATEGORIES
from smr_common.protocol.messages import Plan, Query, Sums
from smr_common.refusals import Code
from support import patients, thirds

ROWS = patients(500, 6)


@pytest.fixture(params=["alone", "pool"])
def party(request, tmp_path):
    return SiteUnderTest(tmp_path, ROWS) if request.param == "alone" else PoolUnderTest(tmp_path, thirds(ROWS))


def spoil(monkeypatch, work, change):
    honest = work.answer
    monkeypatch.setattr(work, "answer", lambda *asked: change(honest(*asked)))


def with_array(place, change):
    def changed(release):
        arrays = list(release.sums.arrays)
        arrays[place] = change(arrays[place].copy())
        return replace(release, sums=Sums(tuple(arrays)))

    return changed


def first_round(party):
    description = party.describe("arm ~ age", family="multinomial")
    party.plan, party.round = agree(party.current.job.task, {"party": description}, 1), 1
    return party.ask(party.current, 1, Query(party.plan, 1, CATEGORIES))


def figures(party):
    party.describe(DescribeColumns((Column("age"), Column("arm"))))
    return party.ask(party.current, 1, Query(Plan((), (), 1), 1, "figures"))


def test_the_honest_kinds_get_out(party):
    assert isinstance(first_round(party), Sums) and isinstance(figures(party), Sums)


@pytest.mark.parametrize(
    "fault",
    [
        with_array(2, lambda _: ROWS.age.to_numpy()),
        lambda release: replace(release, sums=Sums((*release.sums.arrays, ROWS.age.to_numpy()))),
        lambda release: replace(release, evidence=replace(release.evidence, loads=[])),
        lambda release: replace(release, evidence=replace(release.evidence, leverage=None)),
        lambda release: replace(release, evidence=replace(release.evidence, cells=[])),
        lambda release: type("Lenient", (SumsRelease,), {"review": lambda *_: None})(**vars(release)),
    ],
    ids=["a value for each row", "a further array", "no shares", "no leverage", "no cells", "a type of its own"],
)
def test_a_release_that_is_not_as_declared_stays(party, monkeypatch, fault):
    spoil(monkeypatch, category_work.CategoryWork, fault)
    assert first_round(party).reason is Code.INTERNAL_ERROR


def test_a_rows_values_in_a_declared_shape_stay(party, monkeypatch):
    def one_row(slopes, matrix, rows):
        chosen = 1.0 * (rows.numbers[0] == ROWS.age.max())
        return RowTerms(0 * chosen, np.array([chosen, chosen]), {})

    first_round(party)
    monkeypatch.setattr("smr_client.kinds.multinomial.site._terms", one_row)
    assert party.next_round(np.zeros(4)).reason is Code.MAX_ROW_SHARE


def test_a_bin_for_each_row_stays(party, monkeypatch):
    bins = np.zeros((len(ROWS), 7))
    bins[:, 1], bins[:, 2] = np.sort(ROWS.age), 1
    spoil(monkeypatch, DescribeWork, with_array(3, lambda _: bins))
    assert figures(party).reason is Code.INTERNAL_ERROR


def test_a_count_of_one_row_stays_whatever_the_evidence_says(party, monkeypatch):
    spoil(monkeypatch, DescribeWork, with_array(5, np.ones_like))
    assert figures(party).reason is Code.MIN_CELL_ROWS
