"""A job that one site stops leaves no trace in another's ledgers, and an operator is asked only once."""

import json

import pytest

from played import SiteUnderTest
from probes import staff
from smr_client.disclosure import holds
from smr_common.errors import SmrError
from smr_common.protocol.messages import PROPOSAL_STEP, Consent, Notice, Propose, Summary
from smr_common.refusals import Hold
from support import write_site
from tests.harness.cluster import until


def test_a_job_stopped_elsewhere_does_not_block_its_corrected_version(cluster, tmp_path):
    frame = staff()
    here = frame.assign(bmi=frame.bmi.mask(frame.index == 20), note=frame.sex, rare=frame.index < 4)
    here.loc[:3, "sex"] = "m", "m", "m", "f"
    there = frame.assign(note=frame.sex.mask(frame.index == 5, "unique"), rare=frame.index < 400)
    there.loc[there.age == 40, "age"] = 41
    there.loc[9, "age"] = 40
    cluster.add_site("here", write_site(tmp_path / "here-data", here), expressions="any")
    cluster.add_site("there", write_site(tmp_path / "there-data", there), expressions="any")

    with pytest.raises(SmrError, match=r"there refused \[min-cell-rows\]"):
        cluster.fit("pay ~ bmi + note + I(height > 171.25)")
    held = cluster.launch("I(pay + (age == 40)) ~ bmi + I(height > 171.25)")
    waits = until(lambda: [wait for job in cluster.session.jobs(1) for wait in job.waits if wait.held])
    assert [wait.site for wait in waits] == ["there"]
    assert "Reuse earlier cut-offs" in cluster.server("show", held).stdout

    # Its rows differ by one from those of both jobs above, and so does its cut-off.
    assert cluster.fit("pay ~ rare + sex + I(height > 171.35)", sites=("here",))["rows"] == len(frame)
    assert "left 1 row(s) alone in some cell: 1 by local's jobs" in cluster.client("here", "audit").stdout
    assert json.loads(cluster.client("here", "audit", "--exposure", "--json").stdout)["by_analyst"] == {"local": 1}
    pending = cluster.client("there", "pending").stdout
    assert "single out 1 person. Approving lets the analyst read" in pending and "left 0 row(s) alone" in pending

    missing = cluster.launch("pay ~ bmi", sites=("here",))
    until(lambda: "--complete a,b" in cluster.server("show", missing).stdout)


def test_one_approval_answers_every_reason_that_the_operator_was_shown(tmp_path):
    site = SiteUnderTest(tmp_path, staff())
    assert isinstance(site.first_round("pay ~ bmi"), Summary)
    job = site.job("pay ~ bmi", where="height != 171.3")
    assert site.ask(job, PROPOSAL_STEP, Propose(1)) == Notice(Hold.SIMILAR_ROWS)
    (waiting,) = holds.pending(site.state)
    assert "rows differ by 1" in waiting.detail and "single out 1 person" in waiting.detail
    holds.decide(site.state, waiting.job, approve=True)
    assert isinstance(site.ask(job, PROPOSAL_STEP, Propose(1)), Consent)
