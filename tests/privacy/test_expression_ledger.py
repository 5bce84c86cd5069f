"""What the ledger of expressions remembers, across restarts, changed files, upgrades and pools."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from played import SiteUnderTest
from played_pool import PoolUnderTest
from probes import PAY, TARGET, Analyst, Stopped, is_consented, staff, three_filters
from smr_client.disclosure import holds
from smr_client.disclosure.expression_ledger import ExpressionLedger, exposure
from smr_client.disclosure.state import open_state
from smr_common.formula.spelling import spell
from smr_common.kinds.describe.task import DescribeColumns, read_variables
from smr_common.kinds.survival.task import make_survival
from smr_common.protocol.messages import PROPOSAL_STEP, Consent, Describe, Description, Notice, Propose
from smr_common.refusals import Hold
from support import ROOT, thirds, write_site

FRAME = staff()
SINGLES_OUT, LONE_CELLS = Notice(Hold.SINGLES_OUT), Notice(Hold.LONE_CELLS)
BELOW, ABOVE = (f"pay ~ I(height > {height})" for height in (171.25, 171.35))


@pytest.fixture
def site(tmp_path):
    return SiteUnderTest(tmp_path, FRAME)


@pytest.fixture(params=["alone", "in a pool"])
def party(request, tmp_path):
    return SiteUnderTest(tmp_path, FRAME) if request.param == "alone" else PoolUnderTest(tmp_path, thirds(FRAME))


def sites_of(party):
    return list(party.sites.values()) if isinstance(party, PoolUnderTest) else [party]


def is_released(party, formula, **options):
    return isinstance(party.describe(formula, **options), Description)


def test_a_restart_and_rewritten_files_forget_nothing(party):
    assert is_released(party, BELOW)
    for site in sites_of(party):
        rows = pd.read_csv(site.data / "data.csv").sample(frac=1, random_state=1)
        (site.data / "data.csv").unlink()
        write_site(site.data, pd.concat([rows, rows[rows.age < 25]]).assign(export=2), "new.csv")
    party.restart()
    assert party.describe(ABOVE) == SINGLES_OUT


def test_cut_offs_released_before_a_person_came_between_them_cannot_both_be_run_again(tmp_path):
    site = SiteUnderTest(tmp_path, FRAME[10:])
    assert is_released(site, BELOW) and is_released(site, ABOVE)
    write_site(site.data, FRAME)
    assert is_released(site, BELOW)
    assert site.describe(ABOVE) == SINGLES_OUT


def test_a_column_that_has_gone_stops_no_job(site):
    assert is_released(site, "pay ~ I(bmi > 30) + poly(bmi, 2)", where="sex == 'f'")
    write_site(site.data, FRAME.drop(columns="bmi").assign(sex=1))
    assert is_released(site, BELOW)
    assert site.describe(ABOVE) == SINGLES_OUT


def test_the_datas_own_missing_values_do_not_hide_a_pair_of_cut_offs(tmp_path):
    between = FRAME.height.between(171, 172) & (FRAME.index != TARGET)
    site = SiteUnderTest(tmp_path, FRAME.assign(pay=FRAME.pay.mask(between)))
    assert is_released(site, "pay ~ I(height > 170.95)")
    assert site.describe("pay ~ I(height > 172.05)") == SINGLES_OUT


def test_jobs_proposed_together_are_compared_when_they_are_released(party):
    first, second = party.job(BELOW), party.job(ABOVE)
    assert [party.ask(job, PROPOSAL_STEP, Propose(1)) for job in (first, second)] == [Consent()] * 2
    assert isinstance(party.ask(first, 0, Describe()), Description)
    assert party.ask(second, 0, Describe()) == SINGLES_OUT


def test_a_job_whose_release_is_under_way_counts(site):
    site.gate.expressions.begin(site.job(BELOW), "")
    assert site.describe(ABOVE) == SINGLES_OUT
    site.gate.forget_all_but(())
    assert is_released(site, ABOVE)


def test_a_job_that_was_only_proposed_or_was_held_leaves_no_entry(party):
    assert is_consented(party, ABOVE)
    assert not is_consented(party, "I(age + pay * (height == 171.3)) ~ 1")
    assert [site.state.query("SELECT * FROM expressions") for site in sites_of(party)] == [[]] * len(sites_of(party))
    assert is_released(party, BELOW)


def test_a_job_that_only_one_member_entered_counts_for_all(tmp_path):
    pool = PoolUnderTest(tmp_path, thirds(FRAME))
    assert is_released(pool, BELOW)
    for site in sites_of(pool)[1:]:
        site.state.query("DELETE FROM expressions")
    assert pool.describe(ABOVE) == SINGLES_OUT
    assert is_released(pool, "pay ~ I(age > 40)")


def test_jobs_from_before_the_upgrade_are_taken_from_the_audit_log(site):
    assert is_released(site, BELOW)
    site.state.query("UPDATE expressions SET analyst = '', signed = NULL, row_sets = NULL, exposed = NULL")
    site.restart()
    assert site.describe(ABOVE) == SINGLES_OUT


def test_a_released_sites_ledger_has_its_finished_job_and_not_its_held_one(tmp_path):
    state = open_state(shutil.copytree(ROOT / "tests/data/released/0.1.0/north", tmp_path / "north"))
    (entry,) = ExpressionLedger(state).history("", "").released
    assert entry.job == json.loads((ROOT / "tests/data/released/0.1.0/result.json").read_text())["job"]
    assert [spell(expr) for expr in entry.vectors[0].analysis.expressions] == ["y", "x"]
    assert exposure(state).uncounted_jobs == 1


def test_one_row_alone_in_the_difference_of_two_filters_is_let_through_and_counted(tmp_path):
    frame = FRAME.copy()
    frame.loc[[20, 21], ["height", "sex"]] = 171.31, "m"
    analyst = Analyst(site := SiteUnderTest(tmp_path, frame))
    men, women = (
        np.subtract(*(analyst.xty("pay ~ 0 + sex", sex, where=f"height > {height}") for height in (171.25, 171.35)))
        for sex in ("sexm", "sexf")
    )
    assert (men, women) == pytest.approx((frame.pay[[20, 21]].sum(), PAY))
    assert exposure(site.state).people == 1


def test_an_approved_job_is_counted_and_can_be_repeated_but_opens_no_other_mark(site):
    site.set_policy(expressions="any")
    assert is_released(site, BELOW)
    assert site.describe(ABOVE) == SINGLES_OUT
    assert "together with earlier jobs" in holds.pending(site.state)[0].detail
    holds.decide(site.state, site.current.id, approve=True)
    assert isinstance(site.ask(site.current, 0, Describe()), Description)
    assert exposure(site.state).by_analyst == {"ada": 1}
    assert is_released(site, ABOVE) and is_released(site, "bmi ~ I(age > 40)")
    assert site.describe("I(age + 1e-3 * pay * (height == 171.3)) ~ 1") == SINGLES_OUT


def lone_rows(frame, *crossings):
    return set().union(*(frame.index[~frame.duplicated(list(pair), keep=False)] for pair in crossings))


def test_the_exposure_is_the_rows_alone_in_a_cell_each_counted_once(party):
    for site in sites_of(party):
        site.set_policy(lone_rows="any")
    assert is_released(party, "pay ~ district + trade") and is_released(party, "bmi ~ trade + district + factor(age)")
    expected = lone_rows(FRAME, ("district", "trade"), ("district", "age"), ("trade", "age"))
    counted = sum(exposure(site.state).people for site in sites_of(party))
    assert counted == pytest.approx(len(expected), rel=0.01 if len(sites_of(party)) > 1 else 0)


def test_a_few_lone_rows_pass_unless_the_tolerance_is_zero(tmp_path):
    frame = FRAME.assign(rare=FRAME.index < 4, sex=np.where(FRAME.index < 3, "m", "f"))
    frame.loc[100:800, "sex"] = "m"
    assert lone_rows(frame, ("rare", "sex")) == {3}
    assert SiteUnderTest(tmp_path / "none", frame, lone_rows="none").describe("pay ~ rare + sex") == LONE_CELLS
    assert is_released(site := SiteUnderTest(tmp_path / "few", frame), "pay ~ rare + sex")
    assert exposure(site.state).people == 1


@pytest.mark.parametrize("people", [1_500, 6_000], ids=["a bucket each", "shared buckets"])
def test_a_person_with_several_rows_is_singled_out_as_a_row_is(tmp_path, people):
    visits = pd.concat([staff(people).assign(person=np.arange(people), visit=visit) for visit in range(3)])
    by_rows, by_people = SiteUnderTest(tmp_path / "rows", visits), SiteUnderTest(tmp_path / "people", visits)
    (by_people.data / "dataset.yaml").write_text("unit: person\n")
    assert three_filters(Analyst(by_rows)) == pytest.approx(3 * PAY)
    with pytest.raises(Stopped, match="singles-out"):
        three_filters(Analyst(by_people))
    assert is_released(by_people, BELOW)
    assert by_people.describe(ABOVE) == SINGLES_OUT
    if people < 2_000:
        assert is_released(by_rows, "pay ~ district + trade")
        assert by_people.describe("pay ~ district + trade") == LONE_CELLS


def test_a_large_site_in_several_files_holds_the_probe_and_not_its_neighbour(tmp_path):
    site, frame = SiteUnderTest(tmp_path), staff(20_000)
    for number, rows in enumerate(thirds(frame)):
        write_site(site.data, rows, f"{number}.csv")
    assert is_released(site, BELOW) and is_released(site, "pay ~ I(height > 171.15)")
    assert site.describe(ABOVE) == SINGLES_OUT


@pytest.mark.parametrize(
    "task",
    [
        make_survival("Surv(pay, ill > 0) ~ I(height > 171.35)"),
        make_survival("Surv(pay, ill > 0) ~ 1", where="height > 171.35"),
        DescribeColumns(read_variables("pay"), by=read_variables("I(height > 171.35)")[0]),
    ],
    ids=["survival by a group", "survival in a subgroup", "describe"],
)
def test_every_kind_of_job_shares_the_ledger(site, task):
    assert is_released(site, BELOW)
    assert site.ask(site.job(task), PROPOSAL_STEP, Propose(1)) in (SINGLES_OUT, Notice(Hold.SIMILAR_ROWS))
    assert site.ask(site.job("Surv(pay, ill > 0) ~ I(height > 171.35)", family="cox"), 0, Describe()) == SINGLES_OUT


GAPS = FRAME.assign(bmi=FRAME.bmi.mask(FRAME.index == 20), age=FRAME.age.mask(FRAME.index == 21))
SERIES = ["pay ~ sex", "pay ~ sex + I(bmi - 25) + I(bmi^2)", "pay ~ cut(age, c(0, 40, 99)) + I(bmi > 30)", "pay ~ age"]


def test_a_series_of_models_on_complete_rows_is_never_held(tmp_path):
    plain, complete = SiteUnderTest(tmp_path / "plain", GAPS), SiteUnderTest(tmp_path / "complete", GAPS)
    assert [is_released(plain, formula) for formula in SERIES] == [True, False, False, False]
    descriptions = [complete.describe(formula, complete="age,bmi") for formula in SERIES]
    assert {(each.rows, each.row_set) for each in descriptions} == {(len(FRAME) - 2, descriptions[0].row_set)}
    assert is_released(complete, SERIES[1], complete="age,bmi", where="age < 30 | age > 50")


def test_describing_columns_holds_no_later_fit(tmp_path):
    site = SiteUnderTest(tmp_path, GAPS)
    job = site.job(DescribeColumns(read_variables("pay,bmi,age,trade"), by=read_variables("district")[0]))
    assert site.ask(job, 0, Describe()) and site.state.one("SELECT count(*) FROM expressions") == (1,)
    assert is_released(site, "pay ~ bmi + I(age > 40)")


def test_leaving_out_one_outlier_is_no_probe_until_all_rows_are_summed_too(tmp_path):
    site = SiteUnderTest(tmp_path, FRAME.assign(bmi=FRAME.bmi.mask(FRAME.index == 20, 9_999)))
    assert is_released(site, "pay ~ bmi + I(bmi^2)", where="bmi < 100 & age >= 18")
    assert isinstance(site.describe("pay ~ age"), Notice)


def test_no_total_of_a_pools_review_is_a_members_value(tmp_path):
    """A sketch of 1,500 rows would have most of them alone in a bucket."""
    pool = PoolUnderTest(tmp_path, thirds(FRAME), expressions="any")
    assert is_released(pool, "bmi ~ I(pay^2) + pmin(pay, 80) + I(age > 40)", where="sex == 'f'")
    assert not is_consented(pool, "I(age + 1e-3 * pay * (height == 171.3)) ~ 1")
    honest, probe = (session.party.totals for session in pool.sites["m0"].gate._sessions.values())
    reals = [
        [a for name, own in totals.items() if "guard" in name for a in own if a.dtype == float]
        for totals in (honest, probe)
    ]
    assert reals[1] == []
    digits = np.frexp(np.abs(np.concatenate([array.ravel() for array in reals[0]])))[0]
    assert 0 < len(digits) < 1_000
    for values in (FRAME.pay, FRAME.pay**2, FRAME.pay**4):
        plain = values[values * 2**10 % 1 > 0]
        assert np.abs(digits[:, None] - np.frexp(plain.to_numpy())[0]).min() > 1e-12
