"""Under `expressions: conventional`, a job with an unusual expression waits before any row is read."""

import shutil

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from played import SiteUnderTest
from played_pool import PoolUnderTest
from smr_client.continuity.checkpoint import CheckedState
from smr_client.disclosure import holds
from smr_client.disclosure.policy_record import policy_in_force
from smr_client.enrolment import load_site
from smr_client.operator_tools.preview import preview
from smr_common.formula.expressions import parse_expression
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.survival.task import make_survival
from smr_common.protocol.messages import Description, Notice, PoolKey, Sums
from smr_common.protocol.options import make_fit
from smr_common.protocol.wire.replies import open_reply
from smr_common.refusals import Hold
from support import ROOT, patients

ODD = "score ~ tanh(age / 50)"
WAITS = Notice(Hold.UNUSUAL_EXPRESSION)


@pytest.mark.parametrize(
    "task",
    [
        make_fit(ODD),
        make_fit("score ~ age", where="tanh(age) > 0"),
        make_fit("score ~ age", weights="tanh(dose)"),
        make_survival("Surv(tanh(dose), event) ~ arm"),
        DescribeColumns((parse_expression("tanh(age)"),)),
    ],
    ids=lambda task: task.describe(),
)
def test_it_waits_even_where_there_are_no_rows(tmp_path, task):
    site = SiteUnderTest(tmp_path)
    assert site.describe(task) == WAITS
    assert "`tanh(" in holds.pending(site.state)[0].detail


def test_an_approval_is_for_that_expression_and_that_key(tmp_path):
    site, other = SiteUnderTest(tmp_path, patients(300, 1)), Ed25519PrivateKey.generate()
    assert site.describe(ODD) == WAITS
    holds.decide(site.state, site.current.id, approve=True)
    site.restart()
    assert isinstance(site.describe(ODD + " + dose"), Description)
    assert site.describe("score ~ tanh(age / 51)") == site.describe("score ~ exp(tanh(age / 50))") == WAITS
    assert site.describe(ODD, key=other) == WAITS
    assert holds.pending(site.state)[-1].reasons == (Hold.UNUSUAL_EXPRESSION, Hold.NEW_ANALYST)


def test_a_denial_approves_nothing(tmp_path):
    site = SiteUnderTest(tmp_path, patients(300, 1))
    site.describe(ODD)
    holds.decide(site.state, site.current.id, approve=False)
    assert site.describe(ODD) == WAITS


def test_neither_any_nor_a_job_with_noise_waits(tmp_path):
    site = SiteUnderTest(tmp_path, patients(300, 1))
    assert isinstance(site.describe("event ~ I(tanh(age) > 0)", family="binomial", epsilon=1, bounds="age=0:99"), Sums)
    site.set_policy(expressions="any")
    assert isinstance(site.describe(ODD), Description)


def test_no_member_of_a_pool_sends_a_share_before_each_has_decided(tmp_path):
    pool = PoolUnderTest(tmp_path, [patients(100, seed) for seed in range(3)])
    pool.sites["m0"].set_policy(expressions="any")
    assert pool.run(ODD) == WAITS
    assert {type(open_reply(each, each.signer).body) for each in pool.sent} == {PoolKey, Notice}
    assert all(worker._open is None for site in pool.sites.values() for worker in site.workers.values())
    for name in ("m1", "m2"):
        holds.decide(pool.sites[name].state, pool.current.id, approve=True)
    assert pool.run(ODD)["rows"] == 300


def test_preview_says_that_it_would_wait(tmp_path):
    site = SiteUnderTest(tmp_path, patients(300, 1))
    shown = preview(site.data, "s", make_fit(ODD), site.gate.policy(), None, state=site.state)
    assert "It would wait for you (unusual-expression)" in shown.text()


@pytest.mark.parametrize("name", ["0.1.0/idle", "0.1.0/north", "0.2.0/north"])
def test_a_released_home_keeps_any_until_the_key_has_been_set(tmp_path, name):
    home = shutil.copytree(ROOT / "tests/data/released" / name, tmp_path / "home")

    def in_force(text=None):
        if text:
            (home / "policy.yaml").write_text(text)
        return policy_in_force(home / "policy.yaml", CheckedState(load_site(home)).state).expressions

    assert [in_force(), in_force(), in_force("min_cell_rows: 4")] == ["any"] * 3
    assert [in_force("expressions: conventional"), in_force("version: 1")] == ["conventional"] * 2
