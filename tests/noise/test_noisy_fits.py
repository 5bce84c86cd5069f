"""What an analyst gets, against statsmodels and pandas on the pooled rows."""

import numpy as np
import pytest
import statsmodels.api as sm

from noisy_support import BOUNDS, Played
from played import SiteUnderTest
from smr_client.disclosure.policy import Policy
from smr_client.operator_tools.preview import preview
from smr_common.errors import SmrError
from smr_common.protocol.options import make_fit
from support import column, fit_in_process, patients, pooled, write_site
from tests.describing import description
from tests.harness.in_process import NO_RULES, Site, federate, piece_of
from tests.harness.seeded_noise import seeded_noise

FRAME = patients(40_000, 7)
HALVES = [FRAME[::2], FRAME[1::2]]


@pytest.fixture(autouse=True)
def repeatable():
    with seeded_noise(3):
        yield


@pytest.mark.parametrize(
    ("formula", "family"),
    [("event ~ arm * age", "binomial"), ("score ~ arm + age + dose", "gaussian"), ("visits ~ arm + age", "poisson")],
)
def test_a_fit_is_near_the_pooled_one_and_its_errors_are_a_little_wider(formula, family):
    rows, offset = FRAME[FRAME.age > 40], " + offset(-0.3 * dose)" * (family == "poisson")
    result = fit_in_process(HALVES, formula + offset, family=family, where="age > 40", epsilon=1, bounds=BOUNDS)
    reference = pooled(formula, rows, getattr(sm.families, family.title())(), offset=-0.3 * rows.dose * bool(offset))
    assert np.abs((column(result, "estimate") - reference.params) / reference.bse).max() < 1.5
    assert column(result, "std_error") / reference.bse.to_numpy() == pytest.approx(1.15, abs=0.16)
    assert result["rows"] == pytest.approx(len(rows), abs=300)
    assert (result["epsilon"], result["delta"], result["converged"], result["warnings"]) == (1, 1e-6, True, [])


def test_intervals_cover_where_noise_outweighs_sampling_error():
    covered = []
    for seed in range(40):
        result = fit_in_process([patients(3000, seed)], "score ~ age + dose", epsilon=0.3, bounds=BOUNDS)
        covered += [
            row["conf_low"] < x < row["conf_high"]
            for row, x in zip(result["coefficients"][1:], (0.03, -0.3), strict=True)
        ]
    assert 0.88 < np.mean(covered) < 1
    assert result["warnings"][0].startswith("Noise outweighs sampling error")


def test_bounds_that_are_far_off_cost_little():
    reference = pooled("score ~ age + dose", FRAME, sm.families.Gaussian())
    for bounds in ("age=0:1000,dose=0:500,score=-1000:5000", "age=50:60,dose=1:2,score=0:1"):
        result = fit_in_process(HALVES, "score ~ age + dose", epsilon=1, bounds=bounds)
        assert np.abs((column(result, "estimate") - reference.params) / reference.bse).max() < 1.5


def test_the_copies_of_a_persons_row_add_nothing():
    once = FRAME[:10_000].assign(id=np.arange(10_000))
    fit = make_fit("score ~ age", epsilon=2, bounds=BOUNDS)
    result = federate(fit, [Site("s", fit, [piece_of(once, file, "id") for file in range(4)], NO_RULES)])
    reference = pooled("score ~ age", once, sm.families.Gaussian())
    assert np.abs((column(result, "estimate") - reference.params) / reference.bse).max() < 1
    assert column(result, "std_error") == pytest.approx(reference.bse.to_numpy(), rel=0.15)
    assert result["rows"] == pytest.approx(10_000, abs=100)


def test_dropped_rows_overdispersion_and_an_empty_level_are_warned_of():
    frame = FRAME.assign(visits=FRAME.visits * 3, age=FRAME.age.mask(FRAME.dose > 3))
    result = fit_in_process([frame], "visits ~ age", family="poisson", epsilon=1, bounds=BOUNDS)
    assert [warning.split()[0] for warning in result["warnings"]] == ["About", "Overdispersion:", "The"]
    assert result["sites"][0]["rows_dropped"] == pytest.approx(frame.age.isna().sum(), abs=200)
    result = fit_in_process(
        HALVES, "event ~ factor(arm, levels = c('low', 'high', 'no'))", family="binomial", epsilon=1
    )
    assert not result["converged"]
    assert column(result, "std_error")[2] > 5


def test_declared_levels_keep_their_order_however_rare(tmp_path):
    site = SiteUnderTest(tmp_path, FRAME[:60])
    (site.data / "dataset.yaml").write_text("columns: {arm: {levels: [low, high, control]}}")
    assert Played(site).run("event ~ arm", family="binomial", epsilon=1)["levels"] == {
        "arm": ["low", "high", "control"]
    }


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("score ~ log(dose) + arm", {"bounds": "age=1:2"}, "--bounds age=1:2,score=LOW:HIGH,dose=LOW:HIGH"),
        ("score ~ year(day)", {}, "year(day)=LOW:HIGH'"),
        ("score ~ scale(age)", {}, "Write its numbers out"),
        ("score ~ age", {"family": "gamma"}, "supports the families"),
        ("event ~ age", {"family": "binomial", "link": "probit"}, "logit only"),
        ("score ~ age + (1 | arm)", {}, "random terms"),
        ("score ~ age", {"weights": "dose"}, "does not support --weights"),
        ("score ~ age", {"seed": 0}, "no --seed"),
        ("score ~ age", {"epsilon": 0}, "--epsilon must be"),
        ("score ~ age", {"epsilon": float("nan")}, "--epsilon must be"),
        ("score ~ age", {"epsilon": None}, "need --epsilon"),
        ("score ~ age", {"delta": 0.5}, "--delta must be"),
        ("score ~ age", {"bounds": "age=9:1"}, "LOW under HIGH"),
        ("score ~ age", {"bounds": "age,score=1:2"}, "NAME=LOW:HIGH"),
        ("score ~ age", {"bounds": {"age": 3}}, "NAME=LOW:HIGH"),
    ],
)
def test_what_is_not_supported_is_refused_before_a_job_is_signed(formula, options, message):
    with pytest.raises(SmrError) as caught:
        make_fit(formula, **{"epsilon": 1, "bounds": BOUNDS} | options)
    assert message in caught.value.message


def test_a_text_response_or_a_factor_of_rare_levels_says_what_to_write():
    with pytest.raises(SmrError, match=r"I\(arm == "):
        fit_in_process(HALVES, "arm ~ age", family="binomial", epsilon=1, bounds=BOUNDS)
    with pytest.raises(SmrError, match=r"factor\(arm, levels"):
        fit_in_process([FRAME[:30]], "event ~ arm", family="binomial", epsilon=1)


def test_a_preview_shows_the_noise_and_the_cost(tmp_path):
    fit, policy = make_fit("score ~ arm", epsilon=1, bounds=BOUNDS), Policy(privacy_budget={"epsilon": 1})
    found = preview(write_site(tmp_path, FRAME[:50]), "here", fit, policy, None)
    assert sum(each.share for each in found.shown.sums) == pytest.approx(0.98)
    assert "would spend 100.0% of the whole budget" in found.text()


def test_a_table_has_counts_means_and_histograms_within_its_stated_noise():
    frame = FRAME.assign(age=FRAME.age.mask(FRAME.dose > 3))
    task = description(["age", "arm"], by="event", epsilon=1, bounds=BOUNDS, quantiles=[0.9])
    result = federate(task, [Site(f"s{n}", task, [piece_of(frame[n::2])], NO_RULES) for n in range(2)])
    (age, arm), (age_noise, arm_noise) = result["columns"], result["noise"]
    for at, (name, rows) in enumerate(frame.groupby("event")):
        own = age["groups"][at]
        assert own["name"] == str(name)
        assert own["missing"] == pytest.approx(rows.age.isna().sum(), abs=4 * age_noise["count"])
        assert own["mean"] == pytest.approx(rows.age.mean(), abs=4 * age_noise["means"][at])
        figures = own["sd"], own["q1"], own["median"], own["q3"], own["quantiles"]["0.9"]
        assert figures == pytest.approx((rows.age.std(), *rows.age.quantile([0.25, 0.5, 0.75, 0.9])), abs=0.5)
        shares = np.histogram(rows.age.dropna().clip(18, 100), age["edges"])[0] / rows.age.count()
        assert own["histogram"] == pytest.approx(shares, abs=0.005)
        assert arm["groups"][at]["levels"] == pytest.approx(dict(rows.arm.value_counts()), abs=4 * arm_noise["count"])
    assert age_noise["means"][0] < 0.1
    assert age["overall"]["rows"] == pytest.approx(len(frame), abs=150)
