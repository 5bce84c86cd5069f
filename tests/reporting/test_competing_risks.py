import numpy as np
import pytest

from describing import parties_of
from reported import ROWS, SITES, R, attempt, figures, run
from smr_common.errors import SmrError
from smr_common.kinds.survival.exchanges import COUNTS
from smr_common.kinds.survival.task import make_survival
from smr_common.protocol.messages import Query
from smr_common.protocol.options import make_fit
from smr_common.refusals import Code
from support import RULES
from tests.harness.in_process import NO_RULES, run_job

TIMES = [100, 365, 730, 1825]
FORMULAS = {"sex": "Surv(time, factor(cause)) ~ sex", "late": "Surv(entry, time, factor(cause)) ~ 1"}


def of_cause(result, cause, name):
    return [value for curve in result.curves if curve.cause == cause for value in figures(curve.points, name)]


@pytest.mark.parametrize("pool", [False, True])
@pytest.mark.parametrize("case", FORMULAS)
def test_incidences_are_those_of_survfit_within_their_blur(case, pool):
    result = run(make_survival(FORMULAS[case], times=TIMES), pool=pool)
    for cause, expected in zip("12", R["incidence"][case], strict=True):
        assert of_cause(result, cause, "incidence") == pytest.approx(expected["incidence"], abs=0.004)
        for name, wider in (("conf_low", -1), ("conf_high", 1)):
            excess = wider * (np.array(of_cause(result, cause, name)) - expected[name])
            assert excess.min() > -0.003 and excess.max() < 0.015
    assert result.log_rank_test is None and result.response_levels == ("0", "1", "2")


def test_with_tied_times_nothing_is_blurred_and_the_figures_are_exact():
    """Ten copies of each row leave the estimate as it is, and divide its variance by ten."""
    result = run(make_survival(FORMULAS["sex"], times=TIMES), [ROWS.loc[ROWS.index.repeat(10)]])
    for cause, expected in zip("12", R["incidence"]["sex"], strict=True):
        assert of_cause(result, cause, "incidence") == pytest.approx(expected["incidence"], abs=2e-4)
        assert of_cause(result, cause, "at_risk") == [10 * count for count in expected["at_risk"]]
        widths = np.log(np.divide(of_cause(result, cause, "conf_high"), of_cause(result, cause, "conf_low")))
        assert widths * np.sqrt(10) == pytest.approx(
            np.log(np.divide(expected["conf_high"], expected["conf_low"])), rel=2e-3
        )


def test_a_small_study_is_told_how_blurred_it_is():
    result = run(make_survival(FORMULAS["sex"], times=TIMES), [own[:90] for own in SITES])
    assert "blurred-curve" in result.warning_codes and "cause" in " ".join(result.warnings)
    assert all(step.at_risk and step.incidence >= 0 for curve in result.curves for step in curve.steps)


def test_the_json_has_causes_and_incidences():
    (curve, *_) = run(make_survival(FORMULAS["sex"], times=365)).printed()["curves"]
    assert (curve["group"], curve["cause"]) == ("f", "1") and "median" not in curve
    assert curve["points"][0].keys() == {"time", "incidence", "conf_low", "conf_high", "at_risk"}


def test_a_pool_takes_a_time_that_is_chosen_among_columns():
    task = make_survival("Surv(ifelse(cause == 1, time, pmax(time, entry)), factor(cause)) ~ sex", times=TIMES)
    assert of_cause(run(task, pool=True), "1", "incidence") == pytest.approx(
        R["incidence"]["sex"][0]["incidence"], abs=0.004
    )
    with pytest.raises(SmrError, match="must be a column"):
        make_survival("Surv(pmin(time, 100), factor(cause)) ~ 1").check_pooled()


def test_censoring_is_the_first_level_that_the_job_lists_even_if_nobody_has_it():
    rows = [ROWS[ROWS.cause > 0]]
    listed = run(make_survival("Surv(time, factor(cause, levels = c(0, 1, 2))) ~ 1", times=5000), rows)
    assert [curve.points[0].incidence for curve in listed.curves] == pytest.approx([0.657, 0.343], abs=0.005)
    plain = run(make_survival("Surv(time, factor(cause)) ~ 1"), rows)
    assert figures(plain.curves, "cause") == ["2"] and "event-level" in plain.warning_codes


def test_a_cox_model_asks_for_one_cause():
    with pytest.raises(SmrError, match=r"Surv\(time, cause == 1\)"):
        make_fit("Surv(time, factor(cause)) ~ sex")


def test_a_rare_cause_is_refused():
    rare = SITES[0].sort_values("cause").iloc[: sum(SITES[0].cause < 2) + 2]
    error = attempt(make_survival(FORMULAS["sex"]), [rare])
    assert error.code == Code.MIN_CELL_ROWS and "A rare cause" in error.message


@pytest.mark.parametrize(("rules", "least"), [(NO_RULES, 1), (RULES, 3)])
def test_the_finest_grid_finds_one_persons_cause_and_time_only_without_the_rules(rules, least):
    task = make_survival(FORMULAS["sex"])
    (site,) = parties_of(task, SITES[:1], rules=rules)
    run_job(task, [site])
    (counts,) = site.answer(Query(site.answers[-1][0].plan, 0, COUNTS, (np.arange(0, 3100, 0.5),))).arrays
    assert counts[counts > 0].min() == least


def test_an_event_with_several_codes_is_told_of_factor():
    with pytest.raises(SmrError, match=r"event-codes(.|\n)*Surv\(time, factor\(cause\)\)"):
        run(make_survival("Surv(time, cause) ~ 1"))
