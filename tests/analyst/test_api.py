import asyncio

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import smr_server
from support import R, patients, pooled, r_data, write_site


@pytest.fixture(scope="module")
def federation(tmp_path_factory):
    root = tmp_path_factory.mktemp("api")
    with smr_server.simulate([write_site(root / name, rows) for name, rows in r_data().groupby("site")]) as running:
        yield running


def test_the_public_surface():
    assert dir(smr_server) == [
        "Contrast",
        "EvaluationResult",
        "Federation",
        "FitResult",
        "SmrError",
        "StudyCheck",
        "StudyResult",
        "StudyStatus",
        "SurvivalResult",
        "TableResult",
        "check_study",
        "connect",
        "simulate",
        "simulate_study",
        "verify_study",
        "write_dummy_rows",
    ]
    assert all(getattr(smr_server, name).__doc__ for name in smr_server.__all__)


def test_a_result_reads_like_statsmodels_inside_a_running_event_loop(clinics, all_patients):
    async def notebook_cell():
        with smr_server.connect(clinics.home) as federation:
            assert federation.sites() == {"north": True, "south": True}
            return federation.fit("event ~ arm + age", family="binomial")

    result = asyncio.run(notebook_cell())
    reference = pooled("event ~ arm + age", all_patients, sm.families.Binomial())
    assert list(result.params.index) == ["(Intercept)", "armhigh", "armlow", "age"]
    for name in (
        "params",
        "bse",
        "tvalues",
        "pvalues",
        "nobs",
        "df_resid",
        "deviance",
        "null_deviance",
        "aic",
        "scale",
    ):
        assert np.array(getattr(result, name)) == pytest.approx(np.array(getattr(reference, name)), rel=1e-3), name
    assert result.conf_int(0.01).to_numpy() == pytest.approx(reference.conf_int(0.01).to_numpy(), rel=1e-4)
    assert result.conf_int().to_numpy() == pytest.approx(result.to_frame()[["conf_low", "conf_high"]].to_numpy())
    assert "Odds ratio" in result.summary()
    new = patients(20, 9).set_axis(range(100, 120))
    pd.testing.assert_series_equal(result.predict(new), reference.predict(new), check_names=False, rtol=1e-6)


def test_predictions_follow_offsets_interactions_splines_and_sites(federation):
    rows = r_data()
    result = federation.fit(
        "count ~ a * x + ns(age, knots = 50, Boundary.knots = c(20, 80)) + site() + offset(log(z))", family="poisson"
    )
    predicted = pd.concat(result.predict(part, site=name) for name, part in rows.groupby("site"))
    assert predicted.isna().equals(rows.z.isna())
    used = rows.z.notna()
    assert sm.families.Poisson().deviance(rows["count"][used], predicted[used]) == pytest.approx(result.deviance)
    assert np.exp(result.predict(rows[:5], site="north", linear=True)).tolist() == pytest.approx(
        predicted[:5].tolist(), nan_ok=True
    )
    for frame, site, words in (
        (rows.assign(a="new"), "north", "no level 'new' of `a`"),
        (rows, "west", "no site 'west'"),
        (rows, None, "which site"),
        (rows.drop(columns="x"), "north", "needs one column `x`"),
        (rows.assign(x="text"), "north", "another kind"),
    ):
        with pytest.raises(smr_server.SmrError, match=words):
            result.predict(frame, site=site)


@pytest.mark.parametrize("expected", R["comparisons"], ids=lambda comparison: comparison["family"])
def test_compare_matches_rs_anova(federation, expected):
    small, large = (federation.fit(expected[size], family=expected["family"]) for size in ("small", "large"))
    comparison = large.compare(small)
    assert (comparison["df"], comparison["p_value"]) == pytest.approx((expected["df"], expected["p_value"]), rel=1e-4)
    assert comparison["aic_difference"] == pytest.approx(large.aic - small.aic)


def test_compare_is_refused_where_the_rows_differ_even_if_they_are_as_many(federation):
    limit = r_data().groupby("site").x.median()
    low, high = (federation.fit("y ~ age", sites="north", where=f"x {sign} {limit.north}") for sign in "<>")
    assert low.nobs == high.nobs
    with pytest.raises(smr_server.SmrError, match="different rows at north"):
        low.compare(high)
    assert federation.fit("y ~ x").compare(federation.fit("y ~ age + w"))["p_value"] is None


def test_a_refusal_is_an_error_with_its_code(federation):
    with pytest.raises(smr_server.SmrError, match="nearest match is `age`") as caught:
        federation.fit("y ~ aeg")
    assert caught.value.code == "unknown-column"
