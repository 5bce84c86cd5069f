import base64
import json

import numpy as np
import pandas as pd
import pyarrow.csv
import pytest

from played import SiteUnderTest
from smr_client.operator_tools.preview import preview
from smr_common.errors import SmrError
from smr_common.protocol.options import make_fit
from smr_common.refusals import Hold
from support import patients, write_site
from tests.harness.cluster import until


def test_manual_approval_names_who_is_waited_for_and_survives_a_restart(cluster, tmp_path):
    cluster.add_site("a", write_site(tmp_path / "data", patients(300, 1)), approval="manual")
    approved, denied, cancelled = (cluster.launch(f"score ~ {term}") for term in ("age", "dose", "arm"))
    until(lambda: sum(wait.held for job in cluster.session.jobs(9) for wait in job.waits) == 3)
    cluster.stop("aggregator")
    cluster.start("aggregator")
    until(lambda: sum(wait.held for job in cluster.session.jobs(9) for wait in job.waits) == 3)
    assert "waiting for a: needs its operator's approval" in cluster.server("show", approved).stdout
    assert f"{approved}  from local" in cluster.client("a", "pending").stdout

    assert cluster.client("a", "approve", approved[:8]).returncode == 0
    assert cluster.client("a", "deny", denied, "--why", "Not in the\nprotocol \x1b[2J").returncode == 0
    cluster.session.cancel(cancelled)
    assert cluster.result(approved)["rows"] == 300
    with pytest.raises(SmrError, match=r'Site a refused \[operator-denied\].*"Not in the protocol  \[2J"'):
        cluster.result(denied)
    until(lambda: f"{cancelled}  from local" in (text := cluster.client("a", "pending").stdout) and "abandoned" in text)
    assert [hold["job"] for hold in json.loads(cluster.client("a", "pending", "--json").stdout)] == [cancelled]
    assert "must run it again" in cluster.client("a", "approve", cancelled).stderr
    assert json.loads(cluster.client("a", "pending", "--json").stdout) == []
    assert "0 waiting jobs match" in cluster.client("a", "approve", cancelled).stderr


def test_preview_shows_exactly_what_round_one_sends(clinics, clinic_frames, tmp_path):
    model = ["event ~ age + dose + arm", "--family", "binomial", "--partition", "equal-depth"]
    before = clinics.client("north", "audit", "--verify").stdout
    preview = ["preview", "--data", clinics.root / "north-data", *model]
    shown = json.loads(clinics.client("north", *preview, "--json").stdout)
    assert "merges" in clinics.client("north", *preview).stdout
    assert clinics.client("north", "audit", "--verify").stdout == before
    assert clinics.server("fit", *model, "--representatives", tmp_path / "sent.csv").returncode == 0

    sent = pyarrow.csv.read_csv(tmp_path / "sent.csv").to_pandas()
    sent = sent[(sent.site == "north") & (sent["round"] == 1)]
    points = pd.DataFrame(shown["representatives"])
    assert sent.iloc[:, 7:].to_numpy().tolist() == points.x.tolist()
    assert sent[["records", "weight", "y", "offset"]].equals(points[["records", "weight", "y", "offset"]])
    assert shown["merges"] == 4 * 4 * 3 - shown["blocks"] > 0
    rows = pd.get_dummies(clinic_frames["north"][["age", "dose", "arm"]], drop_first=True).to_numpy(float)
    gaps = (np.array(points.x.tolist())[:, None, 1:] - rows) / rows.std(axis=0)
    assert points.nearest_row.to_numpy() == pytest.approx(np.linalg.norm(gaps, axis=2).min(axis=1))


def test_the_audit_log_holds_every_reply_that_the_aggregator_stored(clinics, tmp_path):
    job = clinics.fit("score ~ age", sites=("south",))["job"]
    assert clinics.client("south", "audit", "--job", job, "--export", tmp_path / "audit.jsonl").returncode == 0
    entries = [json.loads(line) for line in (tmp_path / "audit.jsonl").read_text().splitlines()]
    logged = [base64.b64decode(entry["message"]) for entry in entries if entry["text"].startswith("step")]
    assert logged == [envelope.SerializeToString() for envelope in clinics.session.transcript(job)[1:-1]]
    assert "admitted from local" in clinics.client("south", "audit", "--job", job).stdout


def test_preview_says_why_a_job_would_wait_and_records_nothing(tmp_path):
    frame = patients(300, 7)
    site, where = SiteUnderTest(tmp_path, frame), f"age < {frame.age.max()}"

    def reasons(**options):
        shown = preview(site.data, "s", make_fit("score ~ dose", **options), site.gate.policy(), None, state=site.state)
        return [wait.reason for wait in shown.holds]

    assert Hold.SIMILAR_ROWS not in reasons(where=where)
    site.first_round("score ~ dose")
    assert reasons() == []
    assert reasons(where=where)[0] is Hold.SIMILAR_ROWS is site.describe("score ~ dose", where=where).hold
    assert site.state.one("SELECT count(*) FROM ledger") == (1,)
    site.set_policy(approval="manual")
    assert reasons() == [Hold.MANUAL]
