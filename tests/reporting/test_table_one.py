"""Weights, and rare levels that are joined to their neighbours."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from describing import description, parties_of, run_at
from played import SiteUnderTest
from reported import ROWS, SITES, R, attempt, fitted, run
from smr_common.errors import SmrError
from smr_common.formula.linear_predictor import fitted_mean
from smr_common.formula.spelling import spell
from smr_common.protocol.conventions import unusual_parts
from smr_common.protocol.messages import Notice
from smr_common.protocol.resolution import fitted_writer
from smr_common.refusals import Code
from smr_server._kinds.describe.result import Described
from tests.harness.in_process import NO_RULES, run_job

COLUMNS = ["age", "factor(stage)", "sex"]


@pytest.fixture(scope="module")
def balance():
    fit, result = fitted("treated ~ age + sex + factor(stage)", family="binomial")
    levels = [result.levels.get(spell(variable), ()) for variable in fit.formula.variables]
    mean = fitted_mean(fit.formula, levels, [row.estimate for row in result.coefficients], fit.link)
    task = description(COLUMNS, by="treated", weights="ifelse(treated == 1, 1 / fitted('p'), 1 / (1 - fitted('p')))")
    return task.changed(fitted_writer(lambda job: mean))


@pytest.mark.parametrize("pool", [False, True])
def test_weighted_figures_are_those_of_rs_survey_package(balance, pool):
    age, stage, sex = run(balance, pool=pool, pieces=2).columns
    for group, shares, expected in zip(age.groups, stage.groups, R["balance"].values(), strict=True):
        assert group.mean == pytest.approx(expected["mean"], abs=0.25 * expected["std_error"])
        assert group.sd == pytest.approx(expected["sd"], rel=0.02)
        assert group.weight == pytest.approx(expected["weight"], rel=0.01)
        assert [*shares.shares.values()] == pytest.approx(expected["shares"], abs=0.005)
        assert group.median is None and sum(shares.levels.values()) == group.rows
    assert max(age.smd, stage.smd, sex.smd) < 0.05 < 0.25 < min(age.unweighted.smd, sex.unweighted.smd)
    assert age.unweighted == run(description("age", by="treated"), pool=pool, pieces=2).columns[0]


def test_a_balance_table_needs_no_operator(balance, tmp_path):
    assert unusual_parts(balance) == []
    assert isinstance(run_at(SiteUnderTest(tmp_path, SITES[3]), balance), Described)


def test_rows_without_a_value_or_a_weight_are_left_out():
    rows = ROWS.assign(w=ROWS.w.where(ROWS.stage < 3) * (ROWS.arm != "low"), age=ROWS.age.where(ROWS.sex == "f"))
    kept, result = rows[rows.w > 0], run(description(["age", "sex"], weights="w"), [rows])
    (age,), known = result.columns[0].groups, kept.dropna(subset="age")
    assert (result.rows, result.sites[0].rows_dropped) == (len(kept), len(rows) - len(kept))
    assert age.mean == pytest.approx(np.average(known.age, weights=known.w), abs=0.06)
    assert "no weight" in result.warnings[0] and "weighted %" in result.text()
    assert result.records()[1]["share"] == pytest.approx(known.w.sum() / kept.w.sum(), abs=0.005)


def test_weights_count_people_where_the_rows_name_them():
    rows = ROWS.assign(person=np.maximum(np.arange(len(ROWS)), 700))
    assert np.isnan(run(description("age", weights="w"), [rows], unit="person").columns[0].groups[0].weight)
    assert run(description("age", weights="w"), [rows]).columns[0].groups[0].weight == pytest.approx(
        rows.w.sum(), abs=4
    )


def test_a_negative_weight_is_refused_only_after_the_rules_on_counts():
    assert attempt(description("age", weights="score"), SITES[:1]).code == Code.NEGATIVE_WEIGHT
    assert attempt(description("age", weights="score", where="age > 84"), SITES[:1]).code == Code.MIN_BLOCK_ROWS


@pytest.mark.parametrize("options", [{"tests": True}, {"quantiles": "0.1"}, {"epsilon": 1}])
def test_options_that_would_ignore_the_weights_are_refused(options):
    with pytest.raises(SmrError, match="--weights"):
        description("age", by="sex", weights="w", **options)


def told_mean(rows, weight):
    task = description("score", weights="w")
    return run(task, [rows.assign(w=np.where(np.arange(len(rows)), 1.0, weight))]).columns[0].groups[0].mean


def test_a_heavy_weight_does_not_show_its_row():
    rows = SITES[0].copy()
    assert np.isnan(told_mean(rows, 1e6)) and np.isnan(told_mean(rows, 200))
    # At a fifth of the weight the mean is told, in steps that are over half a deviation of that person's score.
    means = {told_mean(rows.assign(score=[own, *rows.score[1:]]), 120) for own in np.linspace(-1.5, 0.5, 21)}
    assert np.diff(sorted(means)).min() / (120 / (119 + len(rows))) > 0.5 * rows.score.std()


def test_a_weight_that_aims_at_one_person_waits(tmp_path):
    age = SITES[0].age.drop_duplicates(keep=False).iloc[0]
    for number, weights in enumerate([f"ifelse(age == {age}, 30, 1)", f"ifelse(age == {age}, 0, 1)"]):
        site = SiteUnderTest(tmp_path / str(number), SITES[0])
        assert isinstance(run_at(site, description("score", weights=weights)), Notice)


def trial(*counts, arms=("a",)):
    """Each arm has these counts of ECOG 0, 1, 2 and so on."""
    by_arm = counts if len(arms) > 1 else [counts]
    return pd.concat(
        pd.DataFrame({"ecog": np.repeat(np.arange(len(own)), own), "arm": arm})
        for arm, own in zip(arms, by_arm, strict=True)
    )


@pytest.mark.parametrize("pool", [False, True])
def test_a_rare_level_is_joined_to_its_neighbour_and_not_to_the_smallest(pool):
    rows = trial(20, 113, 49, 1)
    result = run(description("factor(ecog)"), [rows[::3], rows[1::3], rows[2::3]] if pool else [rows], pool=pool)
    (column,) = result.columns
    assert (column.joined, column.groups[0].joined, column.groups[0].levels) == (
        ("2",),
        50,
        {"0": 20, "1": 113, "2": None},
    )
    assert "2 or a rare level   50 (27.3)" in result.text() and "joined-levels" in result.warning_codes
    assert [(own["level"], own["count"]) for own in result.records()][-1] == ("2 or a rare level", 50)


def test_a_level_that_is_rare_in_one_group_is_joined_and_tested():
    task = description("factor(ecog)", by="arm", tests=True)
    (column,) = run(task, [trial((8, 60, 30, 1), (9, 50, 19, 6), arms="ab")]).with_remarks(task).columns
    assert (column.joined_name, [group.joined for group in column.groups]) == ("2 or 3 or a rare level", [31, 25])
    assert column.p_value == pytest.approx(stats.chi2_contingency([[8, 60, 31], [9, 50, 25]]).pvalue)
    assert column.smd > 0


def sent(rows, column="factor(ecog)", **setting):
    task = description(column)
    (site,) = parties_of(task, [rows], **setting)
    run_job(task, [site])
    return repr([answer for _, answer in site.answers])


def test_a_joined_level_does_not_tell_the_rare_value_or_its_count():
    assert sent(trial(20, 113, 49, 1)) == sent(trial(20, 113, 49, 0, 0, 1)) == sent(trial(20, 113, 48, 2))
    assert sent(trial(20, 113, 49, 1), rules=NO_RULES) != sent(trial(20, 113, 48, 2), rules=NO_RULES)


def test_no_neighbour_is_chosen_where_it_would_tell_of_another_column():
    """The first person's own level would lie just above that of their ECOG."""

    def with_ecog(ecog):
        rows = pd.concat([trial(20, 113, 49).assign(marked=0), pd.DataFrame({"ecog": [ecog], "marked": 1})])
        return sent(rows.assign(arm="a"), "factor(2 * ecog + marked)")

    assert with_ecog(0) == with_ecog(2)


def test_the_error_of_a_weighted_smd_is_stated_and_a_verdict_that_it_leaves_open_has_a_warning():
    covered, errors, warned = [], [], 0
    for seed in range(30):
        rng = np.random.default_rng(seed)
        rows = pd.DataFrame({"x": rng.normal(size=600), "f": rng.choice([*"abc"], 600), "g": rng.random(600) < 0.3})
        rows["w"] = rng.lognormal(0, 0.9, 600)
        result = run(description(["x", "f"], by="g", weights="w"), [rows[::2], rows[1::2]])
        groups = [own for _, own in rows.groupby("g")]
        means = [np.average(own.x, weights=own.w) for own in groups]
        variance = np.mean([np.cov(own.x, aweights=own.w, ddof=0) for own in groups])
        p, q = (own.groupby("f").w.sum().to_numpy()[1:] / own.w.sum() for own in groups)
        spread = (np.diag(p + q) - np.outer(p, p) - np.outer(q, q)) / 2
        exact = abs(means[0] - means[1]) / variance**0.5, ((p - q) @ np.linalg.solve(spread, p - q)) ** 0.5
        covered += [abs(own.smd - smd) < own.smd_error for own, smd in zip(result.columns, exact, strict=True)]
        errors += [own.smd_error for own in result.columns]
        warned += "rough-balance" in result.warning_codes
    assert np.mean(covered) > 0.9 and np.median(errors) < 0.1 and 0 < warned < 30
