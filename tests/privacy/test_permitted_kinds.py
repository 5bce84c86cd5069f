"""`kinds` in the policy."""

import pytest

from played import SiteUnderTest
from smr_client.disclosure.policy import load_policy
from smr_client.operator_tools.preview import preview
from smr_common.kinds.survival.task import make_survival
from smr_common.protocol.fit_options import FitOptions
from smr_common.protocol.messages import Description, Sums
from smr_common.protocol.resolution import Draft
from smr_common.refusals import Code, Refusal
from support import patients


def test_a_site_can_allow_fits_and_refuse_curves(tmp_path):
    site = SiteUnderTest(tmp_path, patients(300, 1), kinds=["glm", "cox", "Negative-Binomial"])
    assert site.describe(make_survival("Surv(dose, event) ~ arm")).reason is Code.KIND_DENIED
    assert site.describe("score ~ age + (1 | arm)").reason is Code.KIND_DENIED
    assert isinstance(site.describe("Surv(dose, event) ~ arm"), Description)
    assert isinstance(site.describe("visits ~ arm", family="negative-binomial"), Description)
    assert isinstance(site.describe("event ~ age", family="binomial", epsilon=1, bounds="age=0:99"), Sums)
    site.set_policy(kinds=["noisy_glm"])
    assert site.describe("event ~ age", family="binomial").reason is Code.KIND_DENIED


def test_a_model_brings_its_moments_but_no_table_or_listing(tmp_path):
    site = SiteUnderTest(tmp_path, patients(300, 1), kinds=["glm"])

    def shown(formula):
        return preview(site.data, "s", Draft(formula, FitOptions()), site.gate.policy(), None)

    assert shown("score ~ scale(age)").holds == ()
    for formula, kind in (("score ~ ns(age, df = 3)", "describe"), ("score ~ .", "columns")):
        with pytest.raises(Refusal, match=f"`kinds` does not list {kind}"):
            shown(formula)


@pytest.mark.parametrize(
    ("text", "said"),
    [("kinds: [glm, kox]", "'cox'"), ("kinds: glm", "give a list"), ("notify: mail me", "no shell runs it")],
)
def test_a_slip_in_the_policy_says_what_to_write(tmp_path, text, said):
    (tmp_path / "policy.yaml").write_text(text)
    with pytest.raises(Refusal, match=said):
        load_policy(tmp_path / "policy.yaml")
