"""Levels that a fit never saw, and what follows from a threshold on its fitted values."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import stats
from sklearn.metrics import roc_auc_score

from describing import evaluate, evaluation, parties_of, run_at
from played import SiteUnderTest
from reported import ROWS, SITES, fitted
from smr_common.errors import SmrError
from smr_common.refusals import Hold
from smr_server._analyst.choosing import evaluation_of
from smr_server._outputs.prediction import predict
from tests.harness.in_process import run_job

FORMULA = "event ~ age + arm + treated"


def with_new_arm(count, label="other"):
    return SITES[3].assign(arm=np.where(np.arange(len(SITES[3])) < count, label, SITES[3].arm))


@pytest.mark.parametrize("formula", [FORMULA, "Surv(time, cause == 1) ~ age + arm"])
@pytest.mark.parametrize("count", [1, 40])
def test_rows_with_an_unseen_level_are_left_out_and_named(formula, count):
    task = evaluation(SITES[:3], formula, family="binomial" if formula == FORMULA else "cox").on_new_rows()
    result, without = (evaluate(task, [rows]) for rows in (with_new_arm(count), SITES[3].iloc[count:]))
    assert (result.rows, result.rows_dropped) == (300 - count, count)
    assert (result.auc, result.concordance) == (without.auc, without.concordance)
    assert result.warning_codes == ("unseen-level",) and "`arm`" in result.warnings[0] and not without.warnings
    assert "other" not in str(result.printed())


def test_a_pool_leaves_them_out_too():
    task = evaluation(SITES[:3], FORMULA, family="binomial").on_new_rows()
    result = evaluate(task, [*SITES[1:3], with_new_arm(1)], pool=True)
    assert (result.rows_dropped, result.warning_codes) == (1, ("unseen-level",))


def test_only_other_sites_or_another_filter_can_bring_new_levels():
    fit, result = fitted(FORMULA, SITES[:2], family="binomial")
    asked = ({}, {"sites": ["s1"]}, {"sites": ["s1", "bank"]}, {"where": "age > 50"})
    assert [evaluation_of(fit, result, **own).drops_unseen for own in asked] == [False, False, True, True]
    assert evaluation_of(fit, result, "age > 50").within(2).revision == 2


def test_a_level_that_is_only_spelt_otherwise_is_an_error_still():
    task = evaluation(SITES[:3], FORMULA, family="binomial").on_new_rows()
    with pytest.raises(SmrError, match="'HIGH'"):
        evaluate(task, [SITES[3].replace({"arm": {"high": "HIGH"}})])


def test_the_row_that_is_left_out_cannot_be_read_by_subtraction(tmp_path):
    site = SiteUnderTest(tmp_path, with_new_arm(1))
    assert run_at(site, evaluation(SITES[:3], "score ~ age + arm").on_new_rows()).rows == 299
    assert run_at(site, evaluation(SITES[:3], "score ~ age")).hold is Hold.SIMILAR_ROWS


def test_forged_levels_are_a_filter_that_the_guard_sees(tmp_path):
    """Three jobs whose rows are far apart: all, less the first half, less the second half but one person."""
    rows = SITES[0].assign(room=np.arange(500) % 10).assign(room=lambda own: own.room.mask(own.index == 0, 99))
    task, site = evaluation([rows.iloc[1:]], "score ~ factor(room)").on_new_rows(), SiteUnderTest(tmp_path, rows)
    halves = [replace(task, levels=(task.levels[0][at : at + 5],), coefficients=(0.0,) * 5) for at in (0, 5)]
    assert [run_at(site, own).rows for own in halves] == [249, 250]
    assert run_at(site, evaluation([rows], "score ~ age")).hold is Hold.SINGLES_OUT


def test_predict_names_the_option_that_leaves_such_a_row_empty():
    fit, result = fitted(FORMULA, family="binomial")
    rows, said = pa.table({"age": [50, 60, 70], "arm": ["low", "new", "high"], "treated": [0, 1, 0]}), []
    with pytest.raises(SmrError, match=r"Row 2: .*'new'.*--skip-unseen"):
        predict(fit, result, rows, linear=False, site=None)
    found = predict(fit, result, rows, linear=False, site=None, skip_unseen=True, warn=said.append)["prediction"]
    known = predict(fit, result, rows.take([0, 2]), linear=False, site=None)["prediction"]
    assert np.isnan(found[1]) and (found[::2] == known).all()
    assert len(said) == 1 and "1 row(s)" in said[0]


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("formula", [FORMULA, "event ~ arm + treated"])
def test_thresholds_gini_and_ks_are_near_those_of_the_pooled_rows(formula, pool):
    fit, model = fitted(formula, family="binomial")
    result = evaluate(evaluation_of(fit, model), SITES, pool=pool)
    risk, event = predict(fit, model, pa.table(ROWS), linear=False, site=None)["prediction"], ROWS.event == 1
    assert result.gini == pytest.approx(2 * roc_auc_score(event, risk) - 1, abs=0.01)
    assert result.ks == pytest.approx(stats.ks_2samp(risk[event], risk[~event]).statistic, abs=0.02)
    assert len(result.thresholds) == (9 if "age" in formula else 5)  # The other model has six fitted values.
    for own in result.thresholds:
        (tn, fp), (fn, tp) = pd.crosstab(event, risk >= own.fitted).to_numpy()
        assert (own.sensitivity, own.specificity) == pytest.approx((tp / (tp + fn), tn / (tn + fp)), abs=0.01)
        predictive = own.positive_predictive_value, own.negative_predictive_value
        assert predictive == pytest.approx((tp / (tp + fp), tn / (tn + fn)), abs=0.03)


def test_an_analyst_of_the_second_release_gets_only_the_fields_that_it_knows():
    task = evaluation(SITES, FORMULA, family="binomial")
    old, new = (run_job(task, parties_of(task, SITES), revision).printed() for revision in (2, 3))
    assert new.keys() - old.keys() == {"gini", "ks", "thresholds", "warning_codes"}
    assert new["sites"][0].keys() - old["sites"][0].keys() == {"gini", "ks", "thresholds"}
