"""Python arguments are taken as they are naturally written, or refused with an SmrError."""

import copy
import pickle
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import smr_server
from smr_common.option_fields import options_of
from smr_common.protocol.fit import Fit
from smr_common.protocol.options import make_fit
from support import assert_matches, pooled


@pytest.fixture(scope="module")
def federation(clinics):
    with smr_server.connect(clinics.home) as connected:
        yield connected


def test_numpy_numbers_and_a_statsmodels_family_are_taken(federation, all_patients):
    family = sm.families.NegativeBinomial(alpha=0.25)
    options = {"timeout": 30.5, "blocks": 16.0, "seed": np.int64(3), "level": np.float32(0.5), "robust": np.False_}
    result = federation.fit("visits ~ age", family=family, sites=np.array(["north", "south"]), **options)
    assert_matches(result.to_dict(), pooled("visits ~ age", all_patients, family))
    probit = federation.fit(
        "event ~ age", family=sm.families.Binomial(sm.families.links.Probit()), timeout=timedelta(1)
    )
    assert probit.to_dict()["link"] == "probit"


@pytest.mark.parametrize("name", options_of(Fit))
@pytest.mark.parametrize(
    "value",
    [np.ones(3), object(), b"x", 1e400, float("nan"), -(10**400), [1], {"a": []}, "\udc80"],
    ids=lambda value: type(value).__name__,
)
def test_no_option_raises_a_raw_error(name, value):
    with pytest.raises(smr_server.SmrError):
        make_fit("y ~ x", **{name: value})


def test_misuse_is_named(federation):
    result = federation.fit("score ~ age")
    for call, words in (
        (lambda: federation.fit("score ~ age", sites=[]), "list of sites is empty"),
        (lambda: federation.columns(sites=""), "list of sites is empty"),
        (lambda: federation.fit("score ~ age", weights=pd.Series([1, 2])), "name one of their columns"),
        (lambda: federation.fit("score ~ age", timeout="soon"), "`timeout` must be a number"),
        (lambda: federation.fit("score ~ age", timeout=float("inf")), "one second to a year"),
        (lambda: federation.fit("score ~ age", family=sm.families.Tweedie()), "Unknown --family"),
        (lambda: federation.fit(None), "`formula` must be text"),
        (lambda: federation.result(3), "`job` must be text"),
        (lambda: result.compare(3), "another result"),
        (lambda: result.conf_int("5%"), "`alpha` must be a number"),
        (lambda: result.write_report(None), "must be a path"),
        (lambda: smr_server.connect(3), "must be a path"),
        (lambda: smr_server.simulate(None), "folders or data frames"),
        (lambda: smr_server.simulate([pd.DataFrame({"x": [1, "a"]})]), "cannot be saved"),
        (lambda: smr_server.simulate({"../a": "."}), "cannot be a name"),
    ):
        with pytest.raises(smr_server.SmrError, match=words):
            call()


def test_a_result_is_compared_by_id_and_survives_copying(federation, all_patients, tmp_path):
    small, large = federation.fit("score ~ age"), federation.fit("score ~ age + arm")
    assert large.compare(small.job) == large.compare(small)
    large.write_report(tmp_path / "first.html")
    for twin in (copy.deepcopy(large), pickle.loads(pickle.dumps(large))):  # noqa: S301
        assert twin.compare(small) == large.compare(small)
        assert twin.predict(all_patients).equals(large.predict(all_patients))
        twin.write_report(tmp_path / "twin.html")
        assert (tmp_path / "twin.html").read_text() == (tmp_path / "first.html").read_text()
        with pytest.raises(smr_server.SmrError, match="no connection"):
            twin.compare(small.job)
