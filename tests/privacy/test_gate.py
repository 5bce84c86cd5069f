import sqlite3
from dataclasses import replace

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from played import SiteUnderTest
from smr_client.blocks.blocking import Blocks
from smr_client.disclosure import audit, holds
from smr_client.disclosure.policy import Policy, default_policy_text, load_policy
from smr_client.operator_tools.preview import preview
from smr_common.choices import Method, PartitionName
from smr_common.errors import SmrError
from smr_common.protocol.messages import Describe, Description, Notice, Plan, Represent, Summary, Total, Totals
from smr_common.protocol.options import make_fit
from smr_common.protocol.wire.envelopes import key_fingerprint
from smr_common.protocol.wire.jobs import job_id
from smr_common.protocol.wire.requests import sign_request
from smr_common.refusals import Code, Hold, Refusal
from support import patients, write_site

FRAME = patients(600, 1).assign(
    nhs_id=lambda f: "ID" + f.index.astype(str),
    ward=lambda f: np.where(f.index < 2, "secret", "open"),
    rare=lambda f: 1 * (f.index < 2),
)
COMBINATIONS = [(m, p) for m in Method for p in PartitionName if m is not Method.MIDPOINT or p.is_grid]


def test_the_commented_policy_states_the_defaults(tmp_path):
    (tmp_path / "policy.yaml").write_text(default_policy_text())
    policy = load_policy(tmp_path / "policy.yaml")
    assert policy.model_fields_set == set(Policy.model_fields) - {"privacy_budget"}  # It has no default.
    assert policy.model_dump() == Policy().model_dump()
    assert (policy.min_block_rows, policy.max_levels, policy.max_rounds, policy.max_jobs_per_day) == (20, 200, 15, 100)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("min_blok_rows: 50", "did you mean `min_block_rows`"),
        ("max_levels: 5\nmax_levels: 500", "given twice"),
        ("approval: yes", "`approval`"),
        ("max_row_share: .nan", "`max_row_share`"),
        ("denied_columns: [a", "not valid YAML"),
        ("version: 2", "`version`"),
    ],
)
def test_a_faulty_policy_is_an_error_and_nothing_is_answered(tmp_path, text, words):
    site = SiteUnderTest(tmp_path, FRAME)
    (site.home / "policy.yaml").write_text(text)
    with pytest.raises(Refusal, match=words):
        load_policy(site.home / "policy.yaml")
    assert site.describe("score ~ age").reason is Code.BAD_POLICY


@pytest.mark.parametrize(
    ("policy", "formula", "options", "reason", "column"),
    [
        ({}, "score ~ nhs_id", {}, Code.MAX_LEVELS, "nhs_id"),
        ({}, "score ~ factor(age)", {}, Code.MAX_LEVELS, "factor(age)"),
        ({"max_levels": 2}, "score ~ arm", {}, Code.MAX_LEVELS, "arm"),
        ({}, "score ~ ward", {}, Code.MIN_CELL_ROWS, "ward"),
        ({}, "score ~ I(rare > 0)", {}, Code.MIN_CELL_ROWS, "I(rare > 0)"),
        ({}, "rare ~ age", {"family": "binomial"}, Code.MIN_CELL_ROWS, "rare"),
        ({}, "score ~ age", {"where": "age > 85"}, Code.MIN_BLOCK_ROWS, ""),
        ({}, "score ~ age", {"where": "age > 999"}, Code.MIN_BLOCK_ROWS, ""),
        ({}, "score ~ age", {"min_block_rows": 601}, Code.MIN_BLOCK_ROWS, ""),
        ({}, "score ~ age", {"method": "median"}, Code.METHOD_DENIED, ""),
        ({"denied_columns": ["*_ID"]}, "score ~ age", {"where": "`NHS id` != 'x'"}, Code.COLUMN_DENIED, "NHS id"),
        ({"denied_columns": ["dose"]}, "score ~ age", {"weights": "Dose"}, Code.COLUMN_DENIED, "Dose"),
        ({"allowed_columns": ["score", "age"]}, "score ~ age", {"by": "arm"}, Code.COLUMN_DENIED, "arm"),
        ({"analysts": ["grace"]}, "score ~ age", {}, Code.ANALYST_DENIED, ""),
        ({}, "score ~ age", {"sites": ("elsewhere",)}, Code.BAD_REQUEST, ""),
        ({}, "score ~ log(visits)", {}, Code.NOT_FINITE, "log(visits)"),
        ({}, "score ~ age", {"family": "gamma"}, Code.RESPONSE_RANGE, "score"),
        ({}, "age ~ dose", {"weights": "score"}, Code.NEGATIVE_WEIGHT, "score"),
        ({}, "score ~ log(arm)", {}, Code.WRONG_KIND, "log(arm)"),
    ],
)
def test_a_refusal_has_a_code_and_a_column_and_nothing_else(tmp_path, policy, formula, options, reason, column):
    site = SiteUnderTest(tmp_path, FRAME, **policy)
    refusal = site.describe(formula, **options)
    assert (refusal.reason, refusal.column, refusal.nearest) == (reason, column, "")
    assert len(site.sent.payload) <= 58 + len(column)  # Just the job, the hash and the code besides.
    assert reason.advice in refusal.for_analyst("s")


def test_denied_columns_are_neither_listed_nor_suggested(tmp_path):
    site = SiteUnderTest(tmp_path, FRAME, denied_columns=["nhs_id"])
    assert site.describe("score ~ agee").nearest == "age"
    assert site.describe("score ~ nhs_idd").nearest == ""
    assert set(site.describe(None).kinds) == set(FRAME.columns) - {"nhs_id"}


@pytest.mark.parametrize(("method", "partition"), COMBINATIONS)
def test_every_method_and_partition_obeys_the_rules_and_the_gate_checks_for_itself(
    tmp_path, method, partition, monkeypatch
):
    site = SiteUnderTest(tmp_path, FRAME, methods=list(map(str, Method)), min_block_rows=35)
    options = {"family": "binomial", "method": method, "partition": partition, "by": "ward"}
    assert site.first_round("event ~ age + arm", **options).representatives.records.min() >= 35
    monkeypatch.setattr(Blocks, "merge_once", lambda blocks, weights, rules: None)
    assert site.first_round("event ~ age + arm", **options).reason is Code.MIN_BLOCK_ROWS


def test_a_tightened_policy_holds_from_the_next_round(tmp_path):
    site = SiteUnderTest(tmp_path, FRAME)
    assert site.first_round("score ~ age").representatives.records.min() < 100
    site.set_policy(min_block_rows=100)
    assert site.next_round(np.zeros(2)).representatives.records.min() >= 100
    site.set_policy(denied_columns=["age"])
    assert site.next_round(np.zeros(2)).reason is Code.COLUMN_DENIED


def test_the_aggregator_cannot_alter_or_invent_a_job(tmp_path):
    site = SiteUnderTest(tmp_path, FRAME)
    job = site.job("score ~ dose")
    job.envelope.payload = job.envelope.payload.replace(b"dose", b"rare")
    assert site.ask(replace(job, id=job_id(job.envelope)), 0, Describe()).reason is Code.BAD_REQUEST
    for name in ("ada", "eve"):
        assert site.describe("score ~ age", key=site.aggregator, analyst=name) == Notice(Hold.NEW_ANALYST)
    with pytest.raises(SmrError, match="wrong signer"):
        site.gate.receive(sign_request(site.job("score ~ age").envelope, 0, Describe(), site.analyst).envelope)


def test_a_new_analyst_is_trusted_once_approved_or_listed(tmp_path):
    site, keys = SiteUnderTest(tmp_path, FRAME), [Ed25519PrivateKey.generate() for _ in range(2)]
    site.describe("score ~ age", key=keys[0], analyst="grace")
    holds.decide(site.state, site.current.id, approve=True)
    assert isinstance(site.describe("score ~ dose", key=keys[0], analyst="grace"), Description)
    site.set_policy(analysts=[key_fingerprint(keys[1].public_key().public_bytes_raw())])
    assert isinstance(site.describe("score ~ age", key=keys[1], analyst="mary"), Description)
    assert site.describe("score ~ age").reason is Code.ANALYST_DENIED


def test_rounds_and_jobs_are_counted_across_restarts(tmp_path):
    site = SiteUnderTest(tmp_path, FRAME, max_rounds=2, max_jobs_per_day=2)
    site.first_round("score ~ age")
    site.restart()
    assert isinstance(site.next_round(np.zeros(2)), Summary)
    assert site.next_round(np.ones(2)).reason is Code.MAX_ROUNDS
    totals = [site.ask(site.current, step, Total(site.plan, np.zeros(2))) for step in (10, 11, 12)]
    assert [type(answer) for answer in totals] == [Totals, Totals, Refusal]
    assert site.describe("score ~ nhs_id").reason is Code.MAX_LEVELS
    assert site.describe("score ~ age").reason is Code.MAX_JOBS_PER_DAY
    site.state.query("UPDATE jobs SET started = started - 86401")
    assert isinstance(site.describe("score ~ age"), Description)


def test_requests_out_of_turn_are_refused_and_a_repeated_one_gets_the_same_bytes(tmp_path):
    site = SiteUnderTest(tmp_path, FRAME)
    plan = Plan((), (("control", "high", "low"),), 1)
    assert site.ask(site.job("score ~ arm"), 1, Represent(plan, 1, None)).reason is Code.BAD_REQUEST
    site.first_round("score ~ arm")
    first = site.sent
    site.restart()
    site.ask(site.current, 1, Represent(site.plan, 1, None))
    assert site.sent == first
    reordered = Plan((), (("low", "high", "control"),), 1)
    for step, question in (
        (1, Represent(plan, 2, np.ones(3))),
        (5, Represent(reordered, 2, np.ones(3))),
        (6, Describe()),
    ):
        assert site.ask(site.current, step, question).reason is Code.BAD_REQUEST


@pytest.mark.parametrize("method", ["smr-exact", "smr"])
def test_a_restarted_site_keeps_its_blocks_and_its_merges(tmp_path, method):
    site = SiteUnderTest(tmp_path, patients(5_000, 2))
    first = site.first_round("visits ~ age + dose", family="poisson", method=method, blocks=64).representatives
    site.next_round(np.array([-0.6, 0.03, -0.3]))
    merged = site.next_round(np.array([0.0, 0.2, -5])).representatives
    site.restart()
    later = site.next_round(np.array([-0.6, 0.03, -0.3])).representatives
    assert len(merged.records_in_blocks()) < len(first.records_in_blocks())
    assert later.records_in_blocks().tolist() == merged.records_in_blocks().tolist()


@pytest.mark.parametrize(
    ("tampering", "words"),
    [
        ("UPDATE audit SET text = 'nothing' WHERE number = 2", "entry 2 was changed"),
        ("UPDATE audit SET message = x'00' WHERE number = 3", "entry 3 was changed"),
        ("DELETE FROM audit WHERE number = 2", "entry 2 was changed or removed"),
        ("DELETE FROM audit WHERE number = 6", "ends at entry 5"),
    ],
)
def test_the_audit_log_holds_what_was_sent_and_shows_tampering(tmp_path, tampering, words):
    site = SiteUnderTest(tmp_path, FRAME)
    site.first_round("score ~ age")
    entries = list(audit.entries(site.state))
    assert [entry.kind for entry in entries] == ["request", "decision", "decision", "release", "request", "release"]
    assert entries[-1].message == site.sent.SerializeToString()
    assert audit.verify(site.state, entries[1].hash) == (6, entries[-1].hash)
    with pytest.raises(SmrError, match="no entry has the hash"):
        audit.verify(site.state, "0" * 64)
    with sqlite3.connect(site.home / "site.db") as connection:
        connection.execute(tampering)
    with pytest.raises(SmrError, match=words):
        audit.verify(site.state)


def test_nothing_is_released_that_cannot_be_logged(tmp_path):
    site = SiteUnderTest(tmp_path, patients(20_000, 3))
    site.first_round("score ~ age + dose")
    site.state.query(f"PRAGMA max_page_count = {site.state.one('PRAGMA page_count')[0]}")
    with pytest.raises(SmrError, match="disk is full"):
        site.next_round(np.zeros(3))
    site.restart()
    site.round -= 1
    assert isinstance(site.next_round(np.zeros(3)), Summary)
    assert sum(entry.kind == "release" for entry in audit.entries(site.state)) == 3
    assert audit.verify(site.state)[0] == 8


def test_the_quick_bound_on_leverage_is_a_bound_and_misses_no_row_outside_the_sample(tmp_path):
    frame = patients(120_000, 4)
    x = np.column_stack([np.ones(len(frame)), frame.age, frame.dose])
    exact = (x @ np.linalg.inv(x.T @ x) * x).sum(axis=1).max()
    assert (
        exact
        < preview(
            write_site(tmp_path / "plain", frame), "s", make_fit("score ~ age + dose"), Policy(), None
        ).shown.largest_leverage
        < 0.1
    )
    site = SiteUnderTest(tmp_path, frame.assign(id=frame.index), expressions="any", check_expressions=False)
    for row in range(4):  # The sample holds under half of the rows.
        assert site.first_round(f"score ~ I(age + 1e6 * (id == {row}))").reason is Code.MAX_LEVERAGE
