"""Each attempt reads a row from a Cox model's release with the rules off, and fails under the default policy."""

import numpy as np
import pandas as pd
import pytest

from follow_up import cohort, cox, parties
from smr_common.errors import SmrError
from smr_common.protocol.messages import Plan, Query, Represent
from smr_common.protocol.options import make_fit
from smr_common.protocol.score_representatives import derivatives
from smr_common.refusals import Code, Refusal
from support import RULES, column
from tests.harness.in_process import NO_RULES

FRAME = cohort(300, 5)
ZERO = np.zeros(1)
PLAN = Plan(("0", "1"), ((),), 1)
BOTH = pytest.mark.parametrize("pool", [False, True])


def ask(frame, formula, question, rules, pool=False, unit=None, **options):
    """In a pool, two more members have rows without events."""
    frames = [frame, *[frame.assign(event=0)] * 2 * pool]
    return parties(make_fit(formula, **options), frames, rules, pool, unit)[0].answer(question)


def score(frame, formula, rules, beta=None, pool=False):
    answer = ask(frame, formula, Represent(PLAN, 1 if beta is None else 2, beta), rules, pool)
    if isinstance(answer, Refusal):
        return answer.reason
    return derivatives(answer.representatives, ZERO if beta is None else beta)[0][0]


@BOTH
def test_a_lone_event_is_not_read_from_the_score(pool):
    frame = FRAME.assign(event=(FRAME.id == FRAME.time.idxmin()) * 1)
    found = score(frame, "Surv(time, event) ~ pay", NO_RULES, pool=pool) + frame.pay.mean()
    assert found == pytest.approx(frame.pay[frame.event == 1].item())
    assert score(frame, "Surv(time, event) ~ pay", RULES, pool=pool) is Code.TOO_FEW_EVENTS


def test_a_lone_survivor_is_not_read_from_the_score():
    frame = FRAME.assign(time=1, event=(FRAME.id != 7) * 1)
    others = frame.pay.drop(7).mean()
    unit = score(frame.assign(pay=(frame.id == 7) * 1.0), "Surv(time, event) ~ pay", NO_RULES)
    assert others + score(frame, "Surv(time, event) ~ pay", NO_RULES) / unit == pytest.approx(frame.pay[7])
    assert score(frame, "Surv(time, event) ~ pay", RULES) is Code.MIN_CELL_ROWS


@BOTH
def test_a_steep_beta_does_not_read_the_largest_value(pool):
    frame = FRAME.assign(time=np.where(FRAME.pay == FRAME.pay.max(), 1e6, FRAME.time))
    frame.loc[frame.time == 1e6, "pay"] += 30
    steep, events = np.array([0.5]), frame[frame.event == 1]
    found = (events.pay.sum() - score(frame, "Surv(time, event) ~ pay", NO_RULES, steep, pool)) / len(events)
    assert found == pytest.approx(frame.pay.max(), rel=1e-5)
    assert score(frame, "Surv(time, event) ~ pay", RULES, steep, pool) is Code.OUT_OF_DOMAIN


def test_strata_do_not_leave_one_pair_to_be_read():
    first, second = FRAME[FRAME.event == 1].nsmallest(2, "time").itertuples()
    frame = FRAME.assign(g=FRAME.id.replace(second.id, first.id))
    assert 2 * score(frame, "Surv(time, event) ~ pay + strata(g)", NO_RULES) == pytest.approx(first.pay - second.pay)
    assert score(frame, "Surv(time, event) ~ pay + strata(g)", RULES) is Code.TOO_FEW_EVENTS


@pytest.mark.parametrize("hidden_by", ["time", "stratum", "entry"])
def test_rows_that_add_nothing_do_not_hide_a_term_that_singles_out_one(hidden_by):
    decoy = FRAME.id >= 200
    frame = FRAME.assign(z=np.where(FRAME.id == 7, FRAME.pay, decoy * 50.0), g=0, start=-2.0)
    if hidden_by == "time":
        frame = frame.assign(time=frame.time.mask(decoy, -1.0), event=frame.event.mask(decoy, 0))
    frame["g"] += decoy * (hidden_by == "stratum")
    frame[["start", "time"]] += np.outer(decoy * (hidden_by == "entry"), [1e5, 1e5])
    formula = "Surv(start, time, event) ~ z + strata(g)"
    unit = score(frame.assign(z=(frame.id == 7) * 1.0), formula, NO_RULES)
    assert score(frame, formula, NO_RULES) / unit == pytest.approx(frame.pay[7])
    assert score(frame, formula, RULES) is Code.MAX_LEVERAGE


def test_no_release_depends_on_the_times_but_through_their_order():
    def sent(frame):
        fit = make_fit("Surv(time, event) ~ age + arm", robust=True)
        result = cox([frame], fit.title(), robust=True)
        return result["coefficients"], result["proportional_hazards"], result["history"]

    assert sent(FRAME) == sent(FRAME.assign(time=FRAME.time.rank() ** 2))
    assert sent(FRAME) != sent(FRAME.assign(time=FRAME.time.max() - FRAME.time))


def test_the_count_of_events_does_not_tell_of_one_censored_row():
    frame = FRAME.assign(event=(FRAME.id != 7) * 1)
    assert cox([frame], "Surv(time, event) ~ age", NO_RULES)["events"] == 299
    assert cox([frame], "Surv(time, event) ~ age")["events"] is None


@BOTH
def test_the_test_of_hazards_does_not_read_an_event_that_is_alone_in_time(pool):
    target = FRAME.event.idxmax()
    frame = FRAME.assign(time=np.where(FRAME.id == target, 2, np.where(FRAME.event == 1, 1, 3)))
    formula, question = "Surv(time, event) ~ pay", Query(PLAN, 0, "hazards", (ZERO,))
    events, whole = frame.event.sum(), score(frame, formula, NO_RULES, pool=pool)
    gap = (events - 1) / len(frame)  # The fall of the curve at time 1.
    own_term = ask(frame, formula, question, NO_RULES, pool).arrays[1][0] / gap + whole / events
    assert own_term + frame.pay[frame.time > 1].mean() == pytest.approx(frame.pay[target])
    assert ask(frame, formula, question, RULES, pool).reason is Code.MAX_ROW_SHARE
    result = cox([frame], formula)
    assert result["converged"] and not result["proportional_hazards"]


def test_a_site_with_few_events_sends_zeros_for_the_test_of_hazards():
    few = FRAME.assign(event=FRAME.event * (FRAME.event.cumsum() <= 5))
    answer = ask(few, "Surv(time, event) ~ pay", Query(PLAN, 0, "hazards", (ZERO,)), RULES)
    assert not any(array.any() for array in answer.arrays)
    assert "leaves out s1" in " ".join(cox([FRAME, few], "Surv(time, event) ~ pay")["warnings"])


@BOTH
def test_one_huge_cluster_does_not_give_away_the_row_outside_it(pool):
    formula, question = "Surv(time, event) ~ pay", Query(PLAN, 0, "sandwich", (ZERO,))
    target = FRAME.time.idxmin()
    frame = FRAME.assign(c=(FRAME.id == target) * 1, event=FRAME.event.mask(FRAME.id == target, 1))
    meat, total = (
        ask(frame, formula, question, NO_RULES, pool, cluster="c").arrays[1].item(),
        score(frame, formula, NO_RULES),
    )
    # With a for the row's score, the meat is a^2 + (total - a)^2.
    roots = np.roots([2, -2 * total, total**2 - meat]) / (1 - 1 / len(frame)) + frame.pay.mean()
    assert np.abs(roots - frame.pay[target]).min() < 1e-6
    assert ask(frame, formula, question, RULES, pool, cluster="c").reason is Code.MIN_CELL_ROWS


def test_a_cluster_that_dominates_the_sandwich_is_refused_and_few_clusters_are_warned_of():
    for huge in (FRAME.id > 50, (FRAME.event == 1) & (FRAME.pay > 50)):
        with pytest.raises(SmrError, match=r"\[max-row-share\] `c`"):
            cox([FRAME.assign(c=FRAME.id.mask(huge, -1))], "Surv(time, event) ~ pay", cluster="c")
    result = cox([FRAME.assign(c=FRAME.id % 8)] * 2, "Surv(time, event) ~ pay", cluster="c")
    assert result["clusters"] == 16 and any("Only 16 clusters" in warning for warning in result["warnings"])


def test_a_sandwich_is_sent_only_for_a_job_that_asks_for_one():
    assert ask(FRAME, "Surv(time, event) ~ pay", Query(PLAN, 0, "sandwich", (ZERO,)), RULES).reason is Code.BAD_REQUEST


@pytest.mark.parametrize(
    "question",
    [
        Represent(Plan(("1", "2"), ((),), 1), 1, None),
        Represent(Plan(("1", "0"), ((),), 1), 1, None),
        Represent(PLAN, 2, np.zeros(2)),
        Query(PLAN, 0, "times"),
    ],
)
def test_another_coding_shape_or_subject_is_a_bad_request(question):
    assert ask(FRAME, "Surv(time, event) ~ pay", question, RULES).reason is Code.BAD_REQUEST


def visits(frame, each):
    """Cut each row's follow-up into equal parts."""
    parts = [frame.assign(start=frame.time * k / each, time=frame.time * (k + 1) / each) for k in range(each)]
    return pd.concat([*(part.assign(event=0) for part in parts[:-1]), parts[-1]], ignore_index=True)


@BOTH
def test_with_a_unit_an_honest_fit_is_unchanged(pool):
    frames = [cohort(80, seed) for seed in range(3)]
    split = cox(
        [visits(f, 3) for f in frames], "Surv(start, time, event) ~ age + arm", pool=pool, unit="id", cluster="id"
    )
    whole = cox(frames, "Surv(time, event) ~ age + arm", robust=True)
    for name in ("estimate", "std_error"):
        assert column(split, name) == pytest.approx(column(whole, name))


def test_with_a_unit_the_rules_count_people():
    frame, formula, first = visits(FRAME, 6), "Surv(start, time, event) ~ z", Represent(PLAN, 1, None)
    relapsing = frame.assign(z=frame.pay, event=(frame.id == 7) * 1)
    marked = frame.assign(z=frame.pay * (frame.id == FRAME.time.idxmax()))
    for rows, reason in ((relapsing, Code.TOO_FEW_EVENTS), (marked, Code.MAX_LEVERAGE)):
        assert not isinstance(ask(rows, formula, first, RULES), Refusal)
        assert ask(rows, formula, first, RULES, unit="id").reason is reason
