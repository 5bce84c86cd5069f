import json
import time
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509

from smr_client.enrolment import join_site
from smr_common.errors import SmrError
from smr_common.identity.membership import Role
from smr_common.runtime.processes import NEEDS_OPERATOR
from smr_server._service.administration import write_invite
from support import patients, write_site
from tests.harness.cluster import Cluster, until


def test_an_invite_works_once_and_expires(cluster, tmp_path):
    invite = tmp_path / "invite"
    write_invite(cluster.home, "a", Role.SITE, invite)
    for _ in range(2):  # The same site may ask again, in case the answer was lost.
        join_site(tmp_path / "first", invite, "direct")
    with pytest.raises(SmrError, match="has been used"):
        join_site(tmp_path / "second", invite, "direct")
    with pytest.raises(SmrError, match="enrolled already"):
        write_invite(cluster.home, "a", Role.SITE, invite)
    write_invite(cluster.home, "b", Role.SITE, invite, hours=1e-9)
    with pytest.raises(SmrError, match="has expired"):
        join_site(tmp_path / "second", invite, "direct")
    write_invite(cluster.home, "b", Role.ANALYST, invite)
    assert "Use it with `smr-server join`" in cluster.client("second", "join", invite).stderr
    invite.write_text("{}")
    assert "not a sound invite" in cluster.client("second", "join", invite).stderr
    assert [site.name for site in cluster.session.sites()] == ["a"]


def test_revoking_reaches_an_open_connection_and_its_jobs(cluster, tmp_path):
    cluster.add_site("a", write_site(tmp_path / "data", patients(300, 1)), approval="manual")
    cluster.wait_online()
    job = cluster.launch("score ~ age")
    assert cluster.server("revoke", "a").returncode == 0
    assert cluster.processes["a"].wait(60) == NEEDS_OPERATOR
    assert "a has been revoked" in cluster.log("a")
    with pytest.raises(SmrError, match="a was revoked during the job"):
        cluster.result(job)
    assert cluster.session.sites() == []

    cluster.enrol("a")
    cluster.set_policy("a")
    cluster.start("a")
    assert cluster.fit("score ~ age")["rows"] == 300


def test_analysts_work_from_elsewhere_and_at_the_same_time(cluster, tmp_path):
    cluster.add_site("a", write_site(tmp_path / "data", patients(300, 1)))
    cluster.server("invite", "grace", "--analyst", "--out", tmp_path / "invite")

    def grace(*words):
        return cluster.run("smr-server", *words, "--home", tmp_path / "laptop")

    assert grace("join", tmp_path / "invite").returncode == 0
    hers = grace("fit", "score ~ dose", "--detach").stdout.strip()
    (waiting,) = until(lambda: json.loads(cluster.client("a", "pending", "--json").stdout))
    assert json.loads(grace("whoami", "--json").stdout)["key"] in waiting["detail"]
    assert cluster.fit("score ~ age")["converged"]
    assert "belongs to grace" in cluster.server("cancel", hers).stderr
    cluster.client("a", "approve", hers)
    assert json.loads(grace("show", hers, "--wait", "--json").stdout)["formula"] == "score ~ dose"
    cluster.server("revoke", "grace")
    assert "grace has been revoked" in grace("jobs").stderr


def certificate_of(home):
    return x509.load_pem_x509_certificate((home / "identity" / "tls.pem").read_bytes())


def test_certificates_renew_before_they_expire(tmp_path):
    with Cluster(tmp_path, certificate_days=16 / 86_400) as cluster:
        first = certificate_of(cluster.enrol("idle"))
        cluster.add_site("a", write_site(tmp_path / "data", patients(300, 1)))
        time.sleep(max(0, first.not_valid_after_utc.timestamp() + 3 - time.time()))
        cluster.session.close()
        assert cluster.fit("score ~ age", sites=("a",))["converged"]
        assert certificate_of(tmp_path / "a").not_valid_after_utc > first.not_valid_after_utc
        assert "join again with a new invite" in cluster.client("idle", "doctor").stdout


def test_certificates_are_good_on_a_clock_that_is_behind(cluster):
    authority = x509.load_pem_x509_certificate(cluster.session.member.identity.authority.encode())
    for certificate in (authority, certificate_of(cluster.enrol("a"))):
        assert certificate.not_valid_before_utc < datetime.now(UTC) - timedelta(hours=12)
