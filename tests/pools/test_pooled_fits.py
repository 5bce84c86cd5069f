"""Members too small to answer alone give, as a pool, the fit of their pooled rows."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

from played_pool import PoolUnderTest
from smr_common.errors import SmrError
from smr_common.protocol.options import make_fit
from smr_common.refusals import Code
from support import RULES, assert_matches, column, patients, pooled, sites_of
from tests.harness.in_process import Pool, Site, federate, piece_of

FRAME = patients(240, 1).assign(
    w=lambda f: 1 + f.index % 3, time=lambda f: 1 + f.index % 7, cost=lambda f: np.exp(f.score / 3)
)
LINK = sm.families.links


def split(frame, *sizes):
    ends = np.cumsum([0, *sizes, len(frame) - sum(sizes)])
    return [frame.iloc[start:end] for start, end in pairwise(ends)]


def in_pool(frames, formula, **options):
    fit, sites = sites_of(frames, formula, **options)
    return federate(fit, [Pool("pool", sites)])


@pytest.mark.parametrize(
    ("response", "options", "family"),
    [
        ("score", {}, sm.families.Gaussian()),
        ("event", {"family": "binomial"}, sm.families.Binomial()),
        ("event", {"family": "binomial", "link": "cloglog"}, sm.families.Binomial(LINK.CLogLog())),
        ("visits", {"family": "poisson"}, sm.families.Poisson()),
        ("visits", {"family": "negative-binomial", "theta": 2.0}, sm.families.NegativeBinomial(alpha=0.5)),
        ("cost", {"family": "gamma", "link": "log"}, sm.families.Gamma(LINK.Log())),
        ("cost", {"family": "inverse-gaussian", "link": "log"}, sm.families.InverseGaussian(LINK.Log())),
    ],
)
def test_every_family_with_weights_and_a_filter_that_empties_a_member(response, options, family):
    frames, where = split(FRAME, 1, 1, 7), f"age != {FRAME.age[0]}"
    result = in_pool(frames, f"{response} ~ age + dose * arm", weights="w", where=where, **options)
    kept = FRAME.query(where)
    assert_matches(result, pooled(f"{response} ~ age + dose * arm", kept, family, var_weights=kept.w))
    assert result["rounds"] <= 8
    assert [(site["name"], site["members"]) for site in result["sites"]] == [("pool", ["s0", "s1", "s2", "s3"])]


@pytest.mark.parametrize("intercept", ["", "0 + "])
def test_offsets_robust_errors_and_the_null_model(intercept):
    result = in_pool(
        split(FRAME, 3, 9), f"visits ~ {intercept}age + dose + offset(log(time))", family="poisson", robust="HC0"
    )
    model = sm.GLM.from_formula(
        f"visits ~ {intercept}age + dose", FRAME, family=sm.families.Poisson(), offset=np.log(FRAME.time)
    )
    reference = model.fit(cov_type="HC0", tol=1e-13)
    assert_matches(result, reference)
    assert intercept or result["null_deviance"] == pytest.approx(reference.null_deviance, rel=1e-6)
    assert result["aic"] == pytest.approx(reference.aic, rel=1e-8)


def test_a_federation_mixes_pools_and_single_sites_and_site_names_each_member():
    frames = dict(zip("abcde", split(FRAME, 9, 12, 14, 100), strict=True))
    fit, sites = sites_of(frames, "score ~ age + site()")
    result = federate(fit, [Pool("small", sites[:3]), *sites[3:]])
    reference = pooled(
        "score ~ age + site", pd.concat(f.assign(site=n) for n, f in frames.items()), sm.families.Gaussian()
    )
    assert column(result, "estimate")[2:] == pytest.approx(reference.params.filter(like="site").to_numpy(), abs=1e-6)
    assert {site["name"]: site["rows"] for site in result["sites"]} == {"small": 35, "d": 100, "e": 105}


@given(st.lists(st.integers(1, 30), min_size=2, max_size=6), st.sampled_from([1e-9, 1.0, 1e9]))
def test_neither_the_split_nor_a_columns_scale_matters(sizes, scale):
    frame = FRAME.assign(year=(2_000 + FRAME.dose) * scale)
    result = in_pool(split(frame, *sizes), "score ~ year + arm")
    reference = pooled("score ~ dose + arm", frame, sm.families.Gaussian())
    assert column(result, "estimate")[1] * scale == pytest.approx(reference.params.dose, rel=1e-6)


@pytest.mark.parametrize("method", ["median", "mr"])
def test_the_papers_methods_are_refused_with_the_reason(method):
    with pytest.raises(SmrError, match="sums of one block"):
        in_pool(split(FRAME, 50, 50), "score ~ age", method=method)


def test_many_long_levels_are_all_counted_and_told():
    labels = np.array([f"wärd {number} " + "x" * number for number in range(150)])
    frame = patients(1_500, 2).assign(ward=labels[np.arange(1_500) % 150])
    assert list(in_pool(split(frame, 10, 500), "score ~ ward")["levels"]["ward"]) == sorted(labels)


def test_the_rules_count_people_over_the_pool():
    fit, frames = make_fit("score ~ age"), split(FRAME.assign(id=FRAME.index // 16), 16, 16)
    with pytest.raises(SmrError, match=r"Pool pool refused \[min-block-rows\]"):
        federate(
            fit, [Pool("pool", [Site(f"s{n}", fit, [piece_of(f, unit="id")], RULES) for n, f in enumerate(frames)])]
        )


def test_members_may_spell_truth_differently_or_have_no_value_in_a_column(tmp_path):
    frame = FRAME.assign(smoker=FRAME.age > 55, ill=FRAME.event == 1, seen="2020-01-01")
    one, two, three, four = split(frame, 1, 60, 60)
    words = {True: "yes", False: "no"}
    members = [
        one.assign(arm=None, seen=None),
        two.assign(smoker=two.smoker.map(words), ill=two.ill.map(words)),
        three,
        four,
    ]
    result = PoolUnderTest(tmp_path, members).run(
        "ill ~ smoker + dose", family="binomial", where="arm != 'none' & year(seen) > 0"
    )
    reference = pooled("event ~ smoker + dose", frame[1:], sm.families.Binomial())
    assert column(result, "estimate") == pytest.approx(reference.params.to_numpy(), abs=1e-5)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda f: f.assign(arm=f.index % 3 + 2), Code.POOL_KINDS),
        (lambda f: f.assign(arm=f.arm.str.upper()), Code.AMBIGUOUS_LEVELS),
    ],
)
def test_members_that_code_a_column_differently_are_not_fitted_in_silence(tmp_path, change, reason):
    one, two, three = split(FRAME, 80, 80)
    refusal = PoolUnderTest(tmp_path, [one, change(two), three]).describe("score ~ arm")
    assert (refusal.reason, refusal.column) == (reason, "arm")


def test_a_pool_restarted_before_every_message_gives_the_same_result_to_the_bit(tmp_path):
    pool = PoolUnderTest(tmp_path, split(FRAME, 2, 9))
    calm = pool.run("event ~ age + arm", family="binomial")
    pool.before_each = lambda site, request: site.restart()
    assert pool.run("event ~ age + arm", family="binomial") == calm
