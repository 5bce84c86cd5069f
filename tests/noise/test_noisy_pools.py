"""A pool with real gates and masks shares the noise."""

import numpy as np
import pytest
import statsmodels.api as sm

from noisy_support import BOUNDS
from played_pool import PoolUnderTest
from smr_client.disclosure import budget
from smr_client.disclosure.policy import Budget
from smr_common.protocol.messages import Consent, PoolKey, Share
from smr_common.protocol.wire.replies import open_reply
from smr_common.refusals import Code
from support import column, patients, pooled, sites_of, thirds
from tests.harness.in_process import Pool, federate
from tests.harness.seeded_noise import seeded_noise

FRAME = patients(9000, 4)
MODEL = {"family": "binomial", "epsilon": 1, "bounds": BOUNDS}


def test_only_keys_and_masked_shares_leave_and_each_member_pays(tmp_path):
    frames = [FRAME[:5000], FRAME[5000:-1], FRAME[-1:]]
    pool = PoolUnderTest(tmp_path, frames, privacy_budget={"epsilon": 1})
    with seeded_noise(1):
        result = pool.run("event ~ arm + age", **MODEL)
    reference = pooled("event ~ arm + age", FRAME, sm.families.Binomial())
    assert np.abs((column(result, "estimate") - reference.params) / reference.bse).max() < 1.5
    assert (result["colluders"], result["levels"]) == (1, {"arm": ["control", "high", "low"]})
    assert {type(open_reply(sent, sent.signer).body) for sent in pool.sent} == {PoolKey, Consent, Share}
    assert all(b"control" not in sent.payload for sent in pool.sent)
    assert [budget.balance(site.state, Budget(epsilon=1)).left for site in pool.sites.values()] == [0, 0, 0]


def test_one_members_refusal_costs_the_others_nothing(tmp_path):
    pool = PoolUnderTest(tmp_path, thirds(FRAME[:90]), privacy_budget={"epsilon": 1})
    for policy, code in (({"privacy_budget": {"epsilon": 0.5}}, Code.BUDGET), ({"min_colluders": 2}, Code.COLLUDERS)):
        pool.sites["m2"].set_policy(**policy)
        assert pool.run("event ~ age", **MODEL).reason is code
        for site in pool.sites.values():
            site.gate.forget_all_but([])
    assert budget.balance(pool.sites["m0"].state, Budget(epsilon=1)).left == 1
    assert pool.run("event ~ age", colluders=2, **MODEL)["colluders"] == 2


@pytest.mark.parametrize(("colluders", "variance"), [(1, 6 / 5), (3, 2), (5, 6), (9, 6)])
def test_the_members_who_do_not_collude_add_one_sites_noise(colluders, variance):
    fit, members = sites_of([FRAME[n:600:6] for n in range(6)], "event ~ age", colluders=colluders, **MODEL)
    with seeded_noise(2):
        federate(fit, [pool := Pool("pool", members)])
    empty_bins = pool.answers[1][1].arrays[2][70:], pool.answers[1][1].arrays[2][:50]
    alone = fit.privacy.scale(fit.privacy.stages[1].shares[2])
    assert np.concatenate(empty_bins).std() == pytest.approx(alone * variance**0.5, rel=0.2)
