"""What representatives carry, checked against sums over the rows that statsmodels computes."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

from smr_client.representatives.score_matching import closest_root
from smr_common.protocol.messages import Describe, Plan, Represent
from support import RULES, column, fit_in_process, patients, pooled, sites_of, thirds
from tests.harness.generators import logistic_table, main_effects
from tests.harness.in_process import NO_RULES, federate

LINK = sm.families.links
# The nine rows of the paper's table of GLMs.
GLMS = {
    ("gaussian", "identity"): sm.families.Gaussian(),
    ("binomial", "logit"): sm.families.Binomial(),
    ("binomial", "probit"): sm.families.Binomial(LINK.Probit()),
    ("binomial", "cloglog"): sm.families.Binomial(LINK.CLogLog()),
    ("binomial", "loglog"): sm.families.Binomial(LINK.LogLog()),
    ("binomial", "cauchit"): sm.families.Binomial(LINK.Cauchy()),
    ("poisson", "log"): sm.families.Poisson(),
    ("gamma", "inverse"): sm.families.Gamma(),
    ("inverse-gaussian", "inverse-squared"): sm.families.InverseGaussian(),
}
pytestmark = pytest.mark.filterwarnings("ignore:The .* link function does not respect")
glms = pytest.mark.parametrize("glm", GLMS, ids="-".join)
FORMULA = "y ~ a + b + offset(o)"


def draw(glm, seed, rows=1_500):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(-1, 1, (rows, 3)) * [1, 1, 0.1], columns=["a", "b", "o"])
    beta = np.array([2.0 if "inverse" in glm[1] else 0.1, 0.6, -0.4])
    mu = GLMS[glm].link.inverse(beta[0] + frame[["a", "b"]].to_numpy() @ beta[1:] + frame.o)
    draws = {"gaussian": rng.normal, "binomial": lambda mu: rng.binomial(1, mu), "poisson": rng.poisson}
    return frame.assign(y=draws.get(glm[0], lambda mu: rng.gamma(8, mu / 8))(mu), w=rng.integers(1, 4, rows)), beta


def moments(family, x, offset, y, weight, beta):
    """Return each row's score, and the information and Pearson's statistic of all."""
    mu = family.link.inverse(x @ beta + offset)
    slope, variance = 1 / family.link.deriv(mu), family.variance(mu)
    scores = x * (weight * (y - mu) * slope / variance)[:, None]
    return scores, x.T * (weight * slope**2 / variance) @ x, float(weight @ ((y - mu) ** 2 / variance))


def second_round(glm, frame, beta, **options):
    """Return round 2's representatives at beta, and the site's rows with the block of each."""
    _, (site,) = sites_of([frame], FORMULA, family=glm[0], link=glm[1], weights="w", **options)
    plan = Plan((), ((), ()), 1)
    for question in (Describe(), Represent(plan, 1, None)):
        site.answer(question)
    table = site.answer(Represent(plan, 2, beta)).representatives
    (shard,) = site.work.reduction.blocks.shards
    rows = shard.stored.load()
    blocks = site.work.reduction.blocks.numbers[np.repeat(shard.labels, np.diff(shard.starts, append=len(rows)))]
    return (
        table,
        (np.column_stack([np.ones(len(rows)), *rows.numbers[1:]]), rows.numbers[0], rows.y, rows.weight),
        blocks,
    )


def by_block(scores, blocks):
    return pd.DataFrame(scores[blocks >= 0]).groupby(blocks[blocks >= 0]).sum().to_numpy()


@given(st.sampled_from(list(GLMS)), st.integers(0, 10**6), st.sampled_from([1, 3, 40]), st.floats(-0.3, 0.3))
def test_smr_exact_matches_each_blocks_score_and_the_sites_information(glm, seed, count, shift):
    frame, beta = draw(glm, seed, 600)
    table, rows, blocks = second_round(glm, frame, beta + shift, blocks=count)
    theirs = moments(GLMS[glm], *rows, beta + shift)
    ours = moments(GLMS[glm], table.x, table.offset, table.y, table.weight, beta + shift)
    assert by_block(ours[0], table.block) == pytest.approx(by_block(theirs[0], blocks), abs=1e-8)
    assert ours[0][table.block < 0] == pytest.approx(0, abs=1e-8)
    assert ours[1] == pytest.approx(theirs[1], rel=1e-9, abs=1e-8)
    assert ours[2] == pytest.approx(theirs[2], rel=1e-8)
    assert (table.block < 0).sum() <= 3


@glms
def test_smr_matches_each_blocks_score_with_a_root_in_the_blocks_range(glm):
    frame, beta = draw(glm, 1)
    table, rows, blocks = second_round(glm, frame, beta, method="smr", blocks=16)
    ours = moments(GLMS[glm], table.x, table.offset, table.y, table.weight, beta)[0]
    assert ours == pytest.approx(by_block(moments(GLMS[glm], *rows, beta)[0], blocks), abs=1e-7)
    ranges = pd.Series(rows[0] @ beta + rows[1]).groupby(blocks)
    eta = table.x @ beta + table.offset
    assert (ranges.min() - 1e-7 <= eta).all()
    assert (eta <= ranges.max() + 1e-7).all()


@glms
def test_the_pooled_estimate_is_a_fixed_point_of_smr(glm):
    frame, _ = draw(glm, 2)
    best = pooled("y ~ a + b", frame, GLMS[glm], offset=frame.o, var_weights=frame.w).params.to_numpy()
    table, _, _ = second_round(glm, frame, best, method="smr", blocks=16)
    scores, information, _ = moments(GLMS[glm], table.x, table.offset, table.y, table.weight, best)
    assert np.linalg.solve(information, scores.sum(axis=0)) == pytest.approx(0, abs=1e-6)


def test_the_root_is_the_one_closest_to_the_mean_even_where_the_curve_only_touches():
    def curves(eta):
        return np.vstack([np.sin(eta[:2]), (eta[2:] - 0.3) ** 2])

    roots = closest_root(curves, np.array([-1.0, -1, -1]), np.array([7.0, 7, 1]), np.array([1.0, 5, 0.9]))
    assert roots[:2] == pytest.approx([0, 2 * np.pi], abs=1e-10)
    assert (roots[2] - 0.3) ** 2 < 1e-9


def test_the_sign_split_happens_once_and_only_where_both_parts_obey_the_rules():
    _, (site,) = sites = sites_of(
        [pd.DataFrame(logistic_table(6_000, np.random.default_rng(4), 3))],
        main_effects(3),
        family="binomial",
        method="smr",
        blocks=40,
    )
    assert federate(*sites)["rounds"] == 4
    sizes = [
        answer.representatives.records_in_blocks()
        for question, answer in site.answers
        if isinstance(question, Represent)
    ]
    assert len(sizes[0]) < len(sizes[1]) < 2 * len(sizes[0])
    assert len(sizes[1]) >= len(sizes[2]) >= len(sizes[3])
    assert all(size.sum() == 6_000 and size.min() >= RULES.min_block_rows for size in sizes)


@glms
@pytest.mark.parametrize("method", ["mr", "smr", "median"])
def test_the_papers_methods_are_exact_on_categorical_data(glm, method):
    frame, _ = draw(glm, 3, 3_000)
    frame = frame.assign(a=np.where(frame.a > 0, "p", "q"), b=np.where(frame.b > 0, "u", "v"))
    result = fit_in_process(thirds(frame), "y ~ a + b", family=glm[0], link=glm[1], method=method, partition="distinct")
    reference = pooled("y ~ a + b", frame, GLMS[glm])
    assert column(result, "estimate") == pytest.approx(reference.params.to_numpy(), abs=1e-6)
    assert column(result, "std_error") == pytest.approx(reference.bse.to_numpy(), rel=1e-5)
    assert result["approximate"]


def test_smr_improves_on_mr_and_takes_its_errors_from_the_means():
    frame = pd.DataFrame(logistic_table(100_000, np.random.default_rng(5)))
    reference = pooled(main_effects(7), frame, sm.families.Binomial())
    options = {"family": "binomial", "partition": "kmeans", "blocks": 300}
    mr, smr = (fit_in_process([frame], main_effects(7), method=method, **options) for method in ("mr", "smr"))
    gaps = [np.sqrt(np.mean((column(result, "estimate") - reference.params) ** 2)) for result in (mr, smr)]
    assert gaps[1] < gaps[0] / 2
    assert (column(smr, "std_error") / reference.bse).between(0.9, 1.3).all()
    assert any("approximate" in warning for warning in smr["warnings"])


@pytest.mark.parametrize("method", ["mr", "median", "midpoint"])
def test_centres_are_the_means_medians_and_mid_points_of_the_grids_cells(method):
    frame = patients(2_000, 6)
    _, (site,) = sites = sites_of([frame], "score ~ dose", NO_RULES, method=method, partition="equal-depth", splits=5)
    assert federate(*sites)["rounds"] == 1
    table, cells = site.answers[1][1].representatives, pd.qcut(frame.dose, 5, precision=12)
    expected = {
        "mr": frame.dose.groupby(cells).mean(),
        "median": frame.dose.groupby(cells).median(),
        "midpoint": cells.cat.categories.mid,
    }
    order = table.x[:, 1].argsort()
    assert table.x[order, 1] == pytest.approx(np.array(expected[method]))
    assert table.y[order] == pytest.approx(frame.score.groupby(cells).mean().to_numpy())
