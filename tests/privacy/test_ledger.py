import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from played import SiteUnderTest
from smr_client.design.hashing import scramble
from smr_client.design.sketches import distances, sketch_of
from smr_client.disclosure import holds, ledger
from smr_common.protocol.messages import Describe, Description, Notice
from smr_common.refusals import Hold
from support import patients, write_site

HELD = Notice(Hold.SIMILAR_ROWS)
FRAME = patients(500, 1).assign(name=lambda f: "patient number " + f.index.astype(str))


@pytest.fixture
def site(tmp_path):
    gaps = {f"gaps{count}": FRAME.dose.mask(FRAME.index < count) for count in (1, 2, 3)}
    site = SiteUnderTest(tmp_path, FRAME.assign(**gaps))
    site.frame = FRAME.assign(**gaps)
    site.first = site.describe("score ~ age").row_set
    site.restart()
    return site


@pytest.mark.parametrize(("column", "held"), [("dose", False), ("gaps1", True), ("gaps2", True), ("gaps3", False)])
def test_another_columns_missing_values_hold_a_job_if_they_are_one_or_two(site, column, held):
    assert (site.describe(f"visits ~ {column}") == HELD) == held


def test_an_appended_row_holds_a_job_until_it_is_approved_and_then_never_again(site):
    write_site(site.data, pd.concat([site.frame, site.frame[-1:].assign(age=40.5)]))
    assert site.describe("score ~ age") == HELD
    assert "differ by 1" in holds.pending(site.state)[0].detail
    holds.decide(site.state, site.current.id[:6], approve=True)
    second = site.ask(site.current, 0, Describe()).row_set
    assert site.describe("score ~ age").row_set == second != site.first


def test_an_edited_row_holds_a_job(site):
    write_site(site.data, site.frame.assign(score=site.frame.score.mask(site.frame.index == 9, 4.25)))
    assert site.describe("score ~ age") == HELD


def test_renaming_reordering_and_splitting_files_changes_nothing(site):
    (site.data / "data.csv").unlink()
    shuffled = site.frame.sample(frac=1, random_state=1)[site.frame.columns[::-1]]
    write_site(site.data / "nested", shuffled[:123], "z.csv")
    shuffled[123:].to_parquet(site.data / "a.parquet")
    assert site.describe("score ~ age").row_set == site.first
    assert site.describe("score ~ age + gaps1") == HELD


def test_a_new_column_does_not_hide_an_appended_row(site):
    write_site(site.data, pd.concat([site.frame, site.frame[-1:]]).assign(export=2))
    assert site.describe("score ~ age") == HELD


def test_an_approval_covers_only_the_rows_that_were_shown(site):
    assert site.describe("score ~ gaps1") == HELD
    holds.decide(site.state, site.current.id, approve=True)
    write_site(site.data, site.frame.assign(gaps1=site.frame.gaps1.mask(site.frame.index == 5)))
    site.restart()
    assert site.ask(site.current, 0, Describe()) == HELD


def test_a_refused_job_leaves_no_entry(site):
    assert site.describe("score ~ name + gaps3").code == "max-levels"
    assert isinstance(
        site.describe("score ~ age", where="name != 'patient number 0' & !is.na(gaps3) & age > 30"), Description
    )
    assert site.state.one("SELECT count(*) FROM ledger") == (2,)


def test_a_near_match_is_found_among_a_thousand_jobs(site):
    rows = scramble(np.arange(1, 20_001, dtype=np.uint64))
    whole = sketch_of(rows)
    with site.state.transaction():
        for number in range(1_000):
            row = f"job{number}", sketch_of(rows[: 5_000 + 10 * number]).tobytes(), whole.tobytes()
            site.state.query("INSERT INTO ledger (job, covered, whole) VALUES (?, ?, ?)", *row)
    coverage = ledger.Coverage(sketch_of(rows[:9_002]), whole)
    (held,) = ledger.holds_for(coverage, ledger.row_sets(site.state, coverage), 3)
    assert "by 2 from those of job job400" in held.detail


@given(st.integers(1, 10**9), st.integers(0, 3), st.integers(0, 3))
def test_the_sketch_never_overstates_a_difference_and_never_misses_one(seed, lost, gained):
    rows = scramble(np.arange(seed, seed + 1_000, dtype=np.uint64))
    apart = distances(sketch_of(rows[:900])[None], sketch_of(rows[lost : 900 + gained]))[0]
    assert min(lost + gained, 1) <= apart <= lost + gained
    assert apart == lost + gained or lost + gained > 2
