"""Each known way to recover a row works with its rule switched off, and fails under the default policy.

The attacks use only what the site's gate signed.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from played import SiteUnderTest
from played_pool import PoolUnderTest
from smr_client.blocks.blocking import Blocks
from smr_client.disclosure import holds
from smr_common.protocol.agreement import agree
from smr_common.protocol.messages import Describe, Notice, Summary, Total
from smr_common.refusals import Code, Hold, Refusal
from support import assert_matches, patients, sites_of, thirds
from tests.harness.in_process import Pool, federate

OFF = {"min_block_rows": 1, "min_cell_rows": 1, "max_row_share": 1, "max_leverage": 1, "min_rows_per_parameter": 0}
OFF["min_block_rows_per_parameter"] = 0
X = ["a", "b", "c"]
FORMULA = "y ~ a + b + c"


def people(rows=3_000, intercept=0.0):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(rows, 3)), columns=X)
    return frame.assign(
        y=rng.binomial(1, expit(intercept + 0.3 * frame.a)), id=np.arange(rows), pay=rng.uniform(1, 9, rows)
    )


def recovered(frame, guesses, within=1e-6):
    """Return the rows that some guess hits."""
    rows = frame[X].to_numpy()
    return {int(hit) for guess in guesses for hit in np.flatnonzero(np.abs(rows - guess).max(axis=1) < within)}


def block_scores(table, beta):
    """Return each block's score for a logistic model, from its representatives."""
    scores = table.x * (table.weight * (table.y - expit(table.x @ beta + table.offset)))[:, None]
    return pd.DataFrame(scores).groupby(table.block).sum().drop(index=-1, errors="ignore").to_numpy()


@pytest.fixture(params=[True, False], ids=["default policy", "rule off"])
def guarded(request):
    return request.param


def test_a_block_of_one_row_is_that_row(tmp_path, guarded):
    frame = people()
    site = SiteUnderTest(tmp_path, frame, **({} if guarded else OFF))
    table = site.first_round(
        FORMULA, family="binomial", method="mr", partition="equal-depth", splits=12
    ).representatives
    assert len(recovered(frame, table.x[:, 1:])) == 0 if guarded else len(recovered(frame, table.x[:, 1:])) > 300


def test_a_lone_case_follows_from_its_blocks_score_and_mean(tmp_path, guarded):
    frame = people(intercept=-4)
    site = SiteUnderTest(
        tmp_path, frame, **({"max_row_share": 1} if guarded else {"min_cell_rows": 1, "max_row_share": 1})
    )
    site.first_round(FORMULA, family="binomial", blocks=64)
    table = site.next_round(np.zeros(4)).representatives
    # At beta = 0 the score is the sum of (y - 1/2) x, so adding half the sum of x leaves the cases' sum.
    pairs = table.select(table.block >= 0)
    sums = (pairs.x[::2] + pairs.x[1::2]) / 2 * pairs.records[::2, None]
    cases = block_scores(table, np.zeros(4)) + sums / 2
    found = recovered(frame, cases[:, 1:])
    assert frame.y[list(found)].all()
    assert len(found) == 0 if guarded else len(found) > 10


def test_a_row_that_crosses_zero_is_the_difference_of_two_releases(tmp_path, guarded, monkeypatch):
    if not guarded:  # No policy can switch this rule off, so the test makes the site split afresh in each round.
        monkeypatch.setattr(Blocks, "is_split", property(lambda blocks: blocks.restore_unsplit()))
        monkeypatch.setattr(
            Blocks, "restore_unsplit", lambda blocks: blocks._regroup(0 * blocks._block_of_cell), raising=False
        )
    frame = people()
    site = SiteUnderTest(tmp_path, frame)
    site.first_round(FORMULA, family="binomial", method="smr", blocks=1)
    # Two tiny betas give almost the same scores, but put one row on different sides of eta = 0.
    cuts = np.sort(frame.a)[1_499:1_502]
    betas = [1e-6 * np.array([-(low + high) / 2, 1, 0, 0]) for low, high in (cuts[:2], cuts[1:])]
    scores = [block_scores(site.next_round(beta).representatives, beta) for beta in betas]
    differences = [one - other for one in scores[0] for other in scores[1]]
    guesses = [difference[1:] / difference[0] for difference in differences if abs(difference[0]) > 0.1]
    assert recovered(frame, guesses, 1e-3) == (set() if guarded else {int(frame.a.sub(cuts[1]).abs().idxmin())})


def test_a_chosen_beta_puts_the_weight_on_one_row(tmp_path, guarded):
    frame = people()
    site = SiteUnderTest(tmp_path, frame, **({} if guarded else {"max_row_share": 1, "max_leverage": 1}))
    site.first_round("pay ~ a + b + c", family="poisson", blocks=32)
    reply = site.next_round(np.array([0, 50.0, 0, 0]))
    if guarded:
        assert (reply.reason, reply.column) == (Code.MAX_ROW_SHARE, "pay")
    else:
        pairs = reply.representatives.select(reply.representatives.block >= 0)
        assert len(recovered(frame, (pairs.x[::2, 1:] + pairs.x[1::2, 1:]) / 2, 1e-2)) > 5


def test_an_outlier_merges_its_block_until_it_no_longer_dominates(tmp_path, guarded):
    frame = people()
    frame.loc[7, "pay"] = 2_000
    assert SiteUnderTest(tmp_path / "default", frame).first_round("pay ~ a + b + c").reason is Code.MAX_ROW_SHARE
    site = SiteUnderTest(tmp_path, frame, max_leverage=1, **({} if guarded else {"max_row_share": 1}))
    site.first_round("pay ~ a + b + c")
    beta = np.array([5.0, 0, 0, 0])
    table = site.next_round(beta).representatives
    scores = (
        pd.DataFrame(table.x * (table.weight * (table.y - table.x @ beta - table.offset))[:, None])
        .groupby(table.block)
        .sum()
    )
    largest = scores.loc[scores[0].idxmax()].to_numpy()
    assert (7 in recovered(frame, [largest[1:] / largest[0]], 0.01)) != guarded


@pytest.mark.parametrize("term", ["I(1 * (id == 7))", "I(1/(0.00001 + abs(id - 7)))"])
def test_a_formula_isolates_a_row(tmp_path, guarded, term):
    frame = people()
    reply = SiteUnderTest(
        tmp_path, frame, expressions="any", check_expressions=False, **({} if guarded else {"max_leverage": 1})
    ).first_round(f"pay ~ {term}")
    if guarded:
        assert (reply.reason, reply.column) == (Code.MAX_LEVERAGE, term.replace("0.00001", "1e-05"))
    else:
        table = reply.representatives
        root = np.sqrt(table.weight)
        beta = np.linalg.lstsq(table.x * root[:, None], (table.y - table.offset) * root)[0]
        assert beta @ [1, 1 if "==" in term else 1e5] == pytest.approx(frame.pay[7], abs=1e-3)


def test_an_offset_cannot_isolate_a_row_either(tmp_path):
    reply = SiteUnderTest(tmp_path, people(), expressions="any", check_expressions=False).first_round(
        "pay ~ a + offset(I(pay * (id == 7)))"
    )
    assert (reply.reason, reply.column) == (Code.MAX_LEVERAGE, "pay")


def test_as_many_parameters_as_rows_give_the_rows_back(tmp_path, guarded):
    frame = (
        pd.DataFrame(np.random.default_rng(2).normal(size=(21, 20))).add_prefix("v").assign(pay=np.arange(21.0) ** 2)
    )
    lax = {"max_leverage": 1, "max_row_share": 1} | ({} if guarded else {"min_rows_per_parameter": 0})
    reply = SiteUnderTest(tmp_path, frame, **lax).first_round("pay ~ " + " + ".join(frame.columns[:20]))
    if guarded:
        assert reply.reason is Code.MIN_ROWS_PER_PARAMETER
    else:  # Whoever knows the covariates reads off every response.
        table = reply.representatives
        root = np.sqrt(table.weight)
        beta = np.linalg.lstsq(table.x * root[:, None], (table.y - table.offset) * root)[0]
        assert beta[0] + frame.to_numpy()[:, :20] @ beta[1:] == pytest.approx(frame.pay.to_numpy(), abs=1e-3)


def test_two_jobs_that_differ_by_one_row_give_that_row(tmp_path, guarded):
    frame = people()
    site = SiteUnderTest(tmp_path, frame, check_expressions=False, **({} if guarded else {"min_cell_rows": 1}))
    everyone, others = site.first_round("pay ~ a"), site.first_round("pay ~ a", where="id != 7")
    if guarded:
        assert others == Notice(Hold.SIMILAR_ROWS)
        holds.decide(site.state, site.current.id, approve=False)
        assert site.ask(site.current, 0, Describe()).reason is Code.OPERATOR_DENIED
    else:
        assert isinstance(others, Summary)
        totals = [reply.response.mean * reply.response.weight for reply in (everyone, others)]
        assert totals[0] - totals[1] == pytest.approx(frame.pay[7])


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("family", ["binomial", "quasibinomial"])
def test_a_pearson_sum_does_not_give_the_most_misfit_rows_value(tmp_path, family, pooled):
    frame = patients(1000, 3)
    frame.loc[0, ["dose", "event"]] = 6.5, 1

    def largest_dose(root, **policy):
        party = PoolUnderTest(root, thirds(frame), **policy) if pooled else SiteUnderTest(root, frame, **policy)
        party.first_round("event ~ dose", family=family)
        beta = np.array([10.0, -5.0])
        answers = party.next_round(beta), party.ask(party.current, 3, Total(party.plan, beta))
        told = [getattr(answer, "totals", answer).pearson for answer in answers if not isinstance(answer, Refusal)]
        return [np.log(pearson) / 5 + 2 for pearson in told]

    assert largest_dose(tmp_path / "lax", max_leverage=1) == pytest.approx([6.5, 6.5], abs=0.01)
    found = largest_dose(tmp_path / "default")
    assert len(found) == 2 * (family == "binomial") and all(abs(dose - 6.5) > 0.5 for dose in found)


def test_claiming_a_released_member_does_not_lift_the_rule_on_pearson_sums():
    frame = patients(1000, 3)
    frame.loc[0, ["dose", "event"]] = 6.5, 1
    task, sites = sites_of(thirds(frame), "event ~ dose", family="binomial")
    pool = Pool("pool", sites)
    for site in sites:
        site.pipeline.party.revision = 2
    plan = agree(task, {"pool": pool.answer(Describe())}, 1)
    assert not isinstance(pool.answer(Total(plan, np.zeros(2))), Refusal)
    assert pool.answer(Total(plan, np.array([10.0, -5.0]))).reason is Code.MAX_ROW_SHARE


@pytest.mark.parametrize("pooled", [False, True])
def test_a_fit_with_a_row_that_dominates_the_pearson_sum_is_still_exact(pooled):
    rng = np.random.default_rng(4)
    frame = pd.DataFrame({"x": rng.normal(size=6000), "z": rng.normal(size=6000)})
    frame["y"] = 1 * (3 * frame.x + frame.z + rng.logistic(size=6000) > 0)
    frame.loc[0] = -5.0, 0.0, 1
    task, sites = sites_of(thirds(frame), "y ~ x + z", family="binomial")
    result = federate(task, [Pool("pool", sites)] if pooled else sites)
    assert_matches(result, sm.GLM.from_formula("y ~ x + z", frame, family=sm.families.Binomial()).fit(tol=1e-13))
