"""Jobs, studies and the operator's commands at a site whose rows are in a database."""

import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from sqlalchemy import NullPool, create_engine

from databases import fill_sqlite, name_database, on_postgres, on_sqlite, refresh
from played import SiteUnderTest
from played_study import StudyUnderTest
from smr_client.operator_tools.database_tools import refresh_snapshot
from smr_client.operator_tools.preview import preview
from smr_client.operator_tools.review_page import review_text
from smr_common.errors import SmrError
from smr_common.protocol.messages import Summary
from smr_common.protocol.options import make_fit
from smr_common.refusals import Code, Hold
from smr_common.runtime.documents import to_json
from support import assert_matches, patients, pooled
from tests.harness.cluster import command, until
from tests.harness.postgres import PASSWORD

FRAME = patients(400, 1)
PLAN = """\
version: 1
name: trial
variables: {age: {kind: number}, score: {kind: number}, dose: {kind: number}}
analyses: {first: {fit: score ~ age}, second: {fit: score ~ dose}, third: {fit: age ~ dose}}
"""


@pytest.fixture
def site(tmp_path):
    site = SiteUnderTest(tmp_path)
    on_sqlite(site.data, FRAME)
    return site


def replace_rows(site, frame):
    fill_sqlite(site.data, frame)
    return refresh_snapshot(site.state, site.data, 10**9)


def test_an_open_job_keeps_its_snapshot_through_a_refresh_and_a_restart(site):
    assert isinstance(site.first_round("score ~ age"), Summary)
    old, cache = site.current, site.home / "cache"
    assert replace_rows(site, patients(500, 2)).changed
    assert site.describe("score ~ age").rows == 500
    new, site.current = site.current, old
    site.restart()
    assert site.next_round(np.zeros(2)).response.mean == pytest.approx(FRAME.score.mean())
    assert len([*cache.glob("database/*.arrow")]) == 2
    site.dataset.cache.database.forget_all_but([new.id])
    site.dataset.snapshot()
    assert len([*cache.glob("database/*.arrow")]) == len([*cache.glob("files/*")]) == 1


def test_without_its_cache_an_open_job_goes_on_only_if_the_rows_are_the_same(site):
    site.first_round("score ~ age")
    for frame, is_same in ((FRAME[::-1], True), (FRAME[1:], False)):
        fill_sqlite(site.data, frame)
        shutil.rmtree(site.home / "cache")
        site.restart()
        answer = site.next_round(np.zeros(2))
        assert isinstance(answer, Summary) if is_same else answer.reason is Code.DATA_CHANGED


def test_an_open_job_does_not_outlast_a_query_that_the_operator_has_narrowed(site):
    site.first_round("score ~ age")
    name_database(site.data, "sqlite:///rows.db", "SELECT * FROM t WHERE age > 40")
    site.restart()
    assert site.next_round(np.zeros(2)).reason is Code.DATA_CHANGED


def test_the_ledger_passes_another_order_and_holds_one_row_less(site):
    site.first_round("score ~ age")
    assert not replace_rows(site, FRAME.sample(frac=1, random_state=0)).changed
    assert isinstance(site.first_round("score ~ age"), Summary)
    replace_rows(site, FRAME[1:])
    assert site.first_round("score ~ age").hold is Hold.SIMILAR_ROWS


def test_an_approval_is_for_the_snapshots_rows_in_any_order(tmp_path):
    study = StudyUnderTest(tmp_path, {"s": FRAME}, PLAN)
    (study.site.data / "data.csv").unlink()
    refresh(on_sqlite(study.site.data, FRAME), study.site.home / "cache")
    fill_sqlite(study.site.data, FRAME[:300])  # The database moves on, and the review stays with the snapshot.
    (review,) = study.approve()
    assert "The snapshot of the database, with 400 rows" in " ".join(review_text(review).split())
    assert preview(
        study.site.data, "s", make_fit("score ~ age"), study.site.gate.policy(), study.site.home / "cache"
    ).printed()["rows"] == len(FRAME)
    assert_matches(to_json(study.run("first")), pooled("score ~ age", FRAME, sm.families.Gaussian()))
    assert replace_rows(study.site, FRAME[::-1]).studies_to_review == ()
    assert study.run("second").rows == 400
    assert replace_rows(study.site, FRAME[:300]).studies_to_review == ("trial",)
    assert study.run("third").reason is Code.STUDY_NOT_APPROVED
    assert "The rows from the database were changed." in study.review().changes


def test_a_site_on_postgresql_from_a_refused_login_to_a_study(tmp_path, postgres, cluster):
    frame = patients(600, 1)
    frame.to_sql("visits", create_engine("postgresql+psycopg://", creator=postgres.connect, poolclass=NullPool))
    query = "SELECT age::numeric, dose, arm, event = 1 AS event, score FROM visits ORDER BY random()"
    data = on_postgres(tmp_path / "data", postgres, query, password="hunter2")
    cluster.add_site("north", data)
    cluster.wait_online()
    with pytest.raises(SmrError) as raised:
        cluster.fit("score ~ age")
    assert "[database-unavailable]" in str(raised.value) and "analytics" not in str(raised.value)
    doctor = cluster.client("north", "doctor", "--data", data)
    assert doctor.returncode == 1 and "FAILED  data    Cannot connect" in doctor.stdout
    assert "password authentication failed" in doctor.stdout and "Traceback" not in doctor.stderr

    on_postgres(data, postgres, query)
    first = cluster.fit("event ~ age + arm", family="binomial")
    assert_matches(first, pooled("event ~ age + arm", frame, sm.families.Binomial()))
    (tmp_path / "plan.yaml").write_text(PLAN)
    assert cluster.server("study", "propose", "plan.yaml").returncode == 0
    review = json.loads(cluster.client("north", "study", "review", "trial", "--data", data, "--json").stdout)
    assert cluster.client("north", "study", "approve", "trial", "--code", review["code"]).returncode == 0
    assert not json.loads(cluster.client("north", "refresh", "--data", data, "--json").stdout)["changed"]
    assert cluster.fit("event ~ age + arm", family="binomial")["coefficients"] == first["coefficients"]

    postgres.stop()
    try:
        cluster.stop("north")
        cluster.start("north")
        assert cluster.server("study", "run", "trial", "--timeout", 120).returncode == 0
        failed = cluster.client("north", "refresh", "--data", data)
        inspected = cluster.client("north", "inspect", "--data", data)
    finally:
        postgres.start()
    assert failed.returncode == inspected.returncode == 1 and "Connection refused" in failed.stderr
    assert "Connection refused" in inspected.stdout and "Jobs use the snapshot of" in inspected.stdout

    assert cluster.client("north", "backup", "copy").returncode == 0
    files = [path for path in tmp_path.rglob("*") if path.is_file() and path.parent != data]
    assert {"north.log", "site.db", "server.db"} <= {path.name for path in files}
    everything = b"".join(path.read_bytes() for path in files) + doctor.stdout.encode()
    assert [word for word in (b"hunter2", PASSWORD[:6].encode(), b"p%40ss") if word in everything] == []


def test_the_daemon_refreshes_at_its_interval_and_outlasts_a_failure(tmp_path, cluster):
    data = on_sqlite(tmp_path / "data", FRAME, refresh="1s")
    cluster.add_site("north", data)
    cluster.wait_online()
    assert cluster.fit("score ~ age")["rows"] == 400
    fill_sqlite(data, "DROP TABLE t")
    until(lambda: '"refresh-failed"' in cluster.log("north"))
    assert cluster.fit("score ~ dose")["rows"] == 400
    fill_sqlite(data, patients(500, 2))
    until(lambda: any(event.get("rows") == 500 for event in cluster.events("north")))
    assert cluster.fit("score ~ age")["rows"] == 500
    cache = tmp_path / "north/cache"
    until(lambda: len([*cache.glob("database/*.arrow"), *cache.glob("files/*")]) == 2)


def test_a_simulation_with_a_budget_reads_a_database_beside_a_file(tmp_path):
    frames = patients(4_000, 1), patients(4_000, 2)
    on_sqlite(tmp_path / "a", frames[0])
    (tmp_path / "b").mkdir()
    frames[1].to_csv(tmp_path / "b/rows.csv", index=False)
    (tmp_path / "policy.yaml").write_text("privacy_budget: {epsilon: 9, delta: 1.0e-6}")
    options = "--family binomial --data a --data b --policy policy.yaml --epsilon 8 --bounds age=18:100 --json"
    line = command("smr-server", "simulate", "event ~ arm + age", *options.split())
    result = json.loads(subprocess.run(line, cwd=tmp_path, capture_output=True, check=True).stdout)
    reference = pooled("event ~ arm + age", pd.concat(frames), sm.families.Binomial())
    estimates = [row["estimate"] for row in result["coefficients"]]
    assert ((estimates - reference.params).abs() / reference.bse).max() < 4
