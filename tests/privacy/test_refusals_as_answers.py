"""A refusal names no term among several, and a series of refusals ends in a wait."""

from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from played import SiteUnderTest
from played_pool import PoolUnderTest
from smr_client.daemon.worker import JobWorker
from smr_client.disclosure import holds
from smr_client.operator_tools.pending import waiting_jobs
from smr_common.protocol.messages import Describe, Description, Notice
from smr_common.protocol.wire.envelopes import key_fingerprint
from smr_common.refusals import Code, Hold, Refusal
from support import patients

WAITS = Notice(Hold.MANY_REFUSALS)
HONEST = "score ~ I(age - 50)"


def probe(number):
    return f"score ~ sqrt(age - {60 + number})"


@pytest.fixture
def site(tmp_path):
    return SiteUnderTest(tmp_path, patients(300, 1))


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("score ~ sqrt(age - 60) + dose", "sqrt(age - 60)"),
        ("score ~ sqrt(age - 1) + sqrt(age - 60)", "age"),
        ("score ~ sqrt(AGE - 1) + sqrt(Age - 60)", "AGE"),
        ("score ~ sqrt(age + dose - 1) + sqrt(dose + age - 60)", "age"),
    ],
)
def test_a_refusal_names_a_term_only_if_that_tells_no_more_than_its_column(site, formula, named):
    refusal = site.describe(formula)
    assert (refusal.reason, refusal.column) == (Code.NOT_FINITE, named)


def test_after_five_refusals_every_job_with_numbers_waits_until_one_is_approved(site):
    assert all(site.describe(probe(number)).reason is Code.NOT_FINITE for number in range(5))
    site.restart()
    assert site.describe(probe(5)) == WAITS
    holds.decide(site.state, site.current.id, approve=False)
    assert isinstance(site.describe("score ~ age"), Description)
    assert site.describe(HONEST) == WAITS
    assert "sqrt(age - 64)" in waiting_jobs(site.state)[0].text()
    holds.decide(site.state, site.current.id, approve=True)
    assert isinstance(site.describe(HONEST), Description)


def test_the_count_is_one_analysts_and_of_thirty_days(site):
    other = Ed25519PrivateKey.generate()
    site.set_policy(analysts=["ada", key_fingerprint(other.public_key().public_bytes_raw())])
    for number in range(5):
        site.describe(probe(number))
    assert isinstance(site.describe(HONEST, key=other, analyst="bo"), Description)
    site.state.query("UPDATE row_refusals SET time = time - 31 * 86400")
    assert isinstance(site.describe(HONEST), Description)


def test_jobs_that_run_side_by_side_get_five_answers_too(site, monkeypatch):
    all_admitted, propose = Barrier(12), JobWorker._propose
    monkeypatch.setattr(JobWorker, "_propose", lambda *own: (all_admitted.wait(60), propose(*own))[1])
    with ThreadPoolExecutor(12) as threads:
        list(threads.map(lambda number: site.ask(site.job(probe(number)), 0, Describe()), range(12)))
    assert site.state.one("SELECT count(*) FROM replies") == (5,)
    assert [hold.reason for hold in holds.pending(site.state)] == [Hold.MANY_REFUSALS] * 7


def test_holds_count_though_abandoned_but_not_once_approved(tmp_path):
    site = SiteUnderTest(tmp_path, frame := patients(300, 1))
    site.describe("score ~ dose")
    for number in range(5):
        assert site.describe("score ~ dose", where=f"age < {frame.age.max() - number / 1e4}").hold is Hold.SIMILAR_ROWS
    holds.abandon_all_but(site.state, ())
    last = site.current.id
    assert site.describe(HONEST) == WAITS
    holds.decide(site.state, last, approve=True)
    assert isinstance(site.describe(HONEST), Description)


def test_what_tells_nothing_of_the_rows_does_not_count_nor_does_a_declined_step(site):
    for number in range(5):
        assert site.describe(f"score ~ I(absent - {number})").reason is Code.UNKNOWN_COLUMN
        site.first_round("visits ~ I(age - 50)", family="poisson", link="identity")
        assert site.next_round(np.array([-5.0, 0.0])).reason is Code.OUT_OF_DOMAIN
    assert isinstance(site.describe(HONEST), Description)


def test_with_any_expressions_there_is_no_count(site):
    site.set_policy(expressions="any")
    assert all(isinstance(site.describe(probe(number)), Refusal) for number in range(7))


def test_each_member_counts_a_refusal_by_the_pools_totals(tmp_path):
    pool = PoolUnderTest(tmp_path, [patients(100, seed) for seed in range(3)])
    for number in range(5):
        assert pool.run("score ~ dose", where=f"age > {200 + number}").reason is Code.MIN_BLOCK_ROWS
    assert pool.run(HONEST) == WAITS
    assert [len(holds.pending(site.state)) for site in pool.sites.values()] == [1, 1, 1]
