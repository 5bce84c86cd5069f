"""Attempts to read one row, one cluster or one group from the sums of these models."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from grouped_rows import answers_to, balanced, fitted, parties_of
from smr_common.errors import SmrError
from smr_common.protocol.likelihood_sums import CLUSTERS, CROSS_PRODUCTS, DERIVATIVES, START, ClusterSums, StartSums
from smr_common.protocol.messages import Query, Sums
from smr_common.refusals import Code
from support import RULES
from tests.harness.in_process import NO_RULES, federate

ROWS = balanced(30, 5, 3)
SECRET = pd.DataFrame({"g": [99], "x": [1.2345], "y": [-0.6789], "event": [1]})


def party_after(frames, formula, *arguments, **options):
    fit, (party,) = parties_of(frames, formula, *arguments, **options)
    federate(fit, [party])
    return party


def refusal(*arguments, **options):
    with pytest.raises(SmrError) as caught:
        fitted(*arguments, **options)
    return caught.value


@pytest.mark.parametrize("in_pool", [False, True])
def test_one_huge_clusters_score_is_read_only_with_the_rules_off(in_pool):
    huge = balanced(1, 3000, 1).assign(g=-1, y=lambda f: f.y + 5 * f.x)
    frames = [huge, ROWS[:75], ROWS[75:]] if in_pool else [pd.concat([huge, ROWS])]
    party = party_after(frames, "y ~ x", in_pool, NO_RULES, cluster="g")
    ((query, _),) = answers_to(party, CLUSTERS)
    sums = ClusterSums(*party.answer(replace(query, arrays=(np.zeros(2), np.zeros(1)))).arrays)
    assert np.sqrt(sums.meat[1, 1]) == pytest.approx(huge.y @ (huge.x - sums.shift[1]), rel=1e-3)
    error = refusal(frames, "y ~ x", in_pool, cluster="g")
    assert (error.code, "one cluster would dominate" in error.message) == (Code.MAX_ROW_SHARE, True)


def test_coefficients_cannot_be_chosen_to_make_one_cluster_dominate():
    rows = pd.concat([ROWS, *[SECRET.assign(x=x) for x in (6.0, 6.1, 5.9, 6.0, 6.05)]])
    for rules in (NO_RULES, RULES):
        site = party_after([rows], "event ~ x", rules=rules, family="poisson", cluster="g")
        ((query, _),) = answers_to(site, CLUSTERS)
        answer = site.answer(replace(query, arrays=(np.array([0.0, 2.0]), np.zeros(1))))
        if rules is NO_RULES:
            assert np.sqrt(answer.arrays[0][0, 0]) == pytest.approx((np.exp(2 * rows.x[-5:]) - 1).sum(), rel=1e-3)
        else:
            assert (answer.reason, answer.column) == (Code.MAX_ROW_SHARE, "g")


def test_one_pair_among_single_rows_is_not_the_difference_of_two_sandwiches():
    single = ROWS.assign(g=range(len(ROWS)))
    paired = single.assign(g=single.g.replace(1, 0))
    meats = [
        answers_to(party_after([rows], "y ~ 1", rules=NO_RULES, cluster="g"), CLUSTERS)[0][1][0]
        for rows in (paired, single)
    ]
    assert (meats[0] - meats[1]).item() == pytest.approx(2 * (ROWS.y[:2] - ROWS.y.mean()).prod())
    assert refusal([paired], "y ~ 1", cluster="g").code == Code.MIN_CELL_ROWS


@pytest.mark.parametrize(("formula", "options"), [("y ~ x", {"cluster": "g"}), ("y ~ x + (1 | g)", {})])
def test_two_groups_are_refused_before_any_count_leaves(formula, options):
    fit, (site,) = parties_of([ROWS.assign(g=ROWS.g % 2)], formula, **options)
    with pytest.raises(SmrError, match="too few"):
        federate(fit, [site])
    assert len(site.answers) == 1


def smallest_groups(party, sizes):
    """Split the cross-products by the size of the groups. Return the means of (x, y) in those of one row."""
    ((query, start),) = answers_to(party, START)
    ratios = np.geomspace(0.01, 3, 8)
    slopes = [
        party.answer(Query(query.plan, 2, CROSS_PRODUCTS, (np.zeros(0), v[None]))).arrays[0][1, 0] for v in ratios
    ]
    kernel = -np.square(np.array(sizes) / (1 + np.outer(ratios, sizes)))
    sums = np.linalg.lstsq(kernel, slopes)[0][0]
    return (sums / sums[0] + StartSums(*start).shift)[1:]


def test_a_pools_member_of_one_row_is_read_only_with_the_rules_off():
    frames = [SECRET, ROWS[:10], ROWS[10:]]
    pool = party_after(frames, "y ~ x + (1 | site())", True, NO_RULES)
    assert smallest_groups(pool, [1, 10, 140]) == pytest.approx([1.2345, -0.6789], rel=1e-5)
    assert refusal(frames, "y ~ x + (1 | site())", True).code == Code.MIN_CELL_ROWS


def test_an_analyst_cannot_make_a_lone_group():
    rows = ROWS.assign(keep=(ROWS.g != 0) | (ROWS.index == 0))
    site = party_after([rows], "y ~ x + (1 | g)", rules=NO_RULES, where="keep")
    assert smallest_groups(site, [1, 5]) == pytest.approx([rows.x[0], rows.y[0]])
    assert "could be worked out" in refusal([rows], "y ~ x + (1 | g)", where="keep").message
    assert refusal([rows], "event ~ x + (1 | I(g + 100 * keep))", family="binomial").code == Code.MIN_CELL_ROWS


def test_a_lone_group_in_the_data_is_exposed_by_default_and_refused_on_request():
    """This is the limit that docs/privacy.md states."""
    rows = pd.concat([ROWS, SECRET])
    assert smallest_groups(party_after([rows], "y ~ x + (1 | g)"), [1, 5]) == pytest.approx([1.2345, -0.6789])
    assert fitted([rows], "y ~ x + (1 | g)", complete="event,x")["rows"] == len(rows)
    assert refusal([rows], "y ~ x + (1 | g)", rules=replace(RULES, lone_rows="none")).code == Code.MIN_CELL_ROWS


def test_many_groups_of_one_row_give_only_their_mean():
    singles = balanced(6, 1, 4).assign(g=range(100, 106))
    site = party_after([pd.concat([ROWS, singles])], "y ~ x + (1 | g)", rules=replace(RULES, lone_rows="none"))
    assert smallest_groups(site, [1, 5]) == pytest.approx(singles[["x", "y"]].mean().to_numpy())


def test_a_huge_variance_cannot_single_out_a_small_group():
    """Groups with both outcomes then drop out of the intercept's score, and one with a single outcome stays."""
    frames = [SECRET, ROWS[:70], ROWS[70:]]
    answers = []
    for rules in (NO_RULES, RULES):
        pool = party_after(frames, "event ~ x + (1 | site())", True, rules, family="binomial")
        plan = answers_to(pool, START)[0][0].plan
        answers += [pool.answer(Query(plan, 2, DERIVATIVES, (np.zeros(2), np.array([1e8]))))]
    assert abs(answers[0].arrays[1][0]) > 1e-3  # The others add under 1e-7.
    assert (answers[1].reason, answers[1].column) == (Code.MAX_ROW_SHARE, "site()")


@pytest.mark.parametrize(
    ("formula", "family"), [("event ~ x + (1 | g)", "poisson"), ("event ~ x", "negative-binomial")]
)
def test_coefficients_cannot_put_the_derivatives_on_one_row(formula, family):
    rows = pd.concat([ROWS, SECRET.assign(g=0, x=6.0)])
    for rules in (NO_RULES, RULES):
        site = party_after([rows], formula, rules=rules, family=family)
        ((query, start),) = answers_to(site, START)
        answer = site.answer(Query(query.plan, 2, DERIVATIVES, (np.array([-20.0, 6.0]), np.array([1e-12]))))
        if rules is NO_RULES:
            assert answer.arrays[1][1] / answer.arrays[1][0] + start[1][1] == pytest.approx(6.0, rel=1e-3)
        else:
            assert answer.reason is Code.MAX_ROW_SHARE


def test_the_first_round_cannot_single_out_a_row():
    rows, formula = ROWS.assign(marked=np.eye(len(ROWS))[7] + 1e-9 * ROWS.x), "y ~ 0 + marked + (1 | g)"
    start = StartSums(*answers_to(party_after([rows], formula, rules=NO_RULES), START)[0][1])
    assert start.gram[0, 1] == pytest.approx(rows.y[7], abs=1e-5)
    assert refusal([rows], formula).code == Code.MAX_LEVERAGE


def test_labels_play_no_part_in_what_leaves():
    renamed = ROWS.assign(g=[f"patient {997 * g % 31}" for g in ROWS.g])
    for formula, options in (("event ~ x + (1 | g)", {"family": "binomial"}), ("y ~ x", {"cluster": "g"})):
        one, other = (
            np.concatenate([a.ravel() for _, s in site.answers if isinstance(s, Sums) for a in s.arrays])
            for site in (party_after([rows], formula, **options) for rows in (ROWS, renamed))
        )
        assert one == pytest.approx(other, abs=1e-8)


@pytest.mark.parametrize("in_pool", [False, True])
@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ x + (1 | g)", {}), ("y ~ x", {"cluster": "g"}), ("event ~ x", {"family": "negative-binomial"})],
)
def test_the_rules_count_people(formula, options, in_pool):
    frames = [balanced(25, 4, seed) for seed in range(3)]
    by_rows, by_people = (fitted(frames, formula, in_pool, unit=unit, **options) for unit in (None, "g"))
    assert by_people["aic"] == pytest.approx(by_rows["aic"])
    crowded = [frame.assign(person=np.where(frame.g < 18, -1, frame.index)) for frame in frames]
    crowded[1:] = [frame[-8:] for frame in crowded[1:]] if in_pool else crowded[1:]
    assert refusal(crowded, formula, in_pool, unit="person", **options).code == Code.MAX_ROW_SHARE
