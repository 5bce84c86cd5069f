"""The lives of the aggregator's certificate and of the certificate authority."""

import asyncio
from contextlib import suppress
from datetime import timedelta

import grpc
import pytest

from smr_client.enrolment import join_site, load_site
from smr_client.operator_tools.doctor import examine
from smr_common.errors import SmrError
from smr_common.identity.authority_certificate import expiry_warning, is_renewal
from smr_common.identity.membership import Role
from smr_common.runtime.processes import NEEDS_OPERATOR
from smr_server._service.administration import initialise, write_invite
from smr_server._service.authority import Authority, certify_authority
from smr_server._service.config import load_config
from smr_server._service.server_certificate import ServerCertificate
from tests.harness.cluster import AGGREGATOR, edit_yaml, until


def restart(cluster):
    cluster.stop(AGGREGATOR)
    starts = cluster.log(AGGREGATOR).count('"serving"')
    cluster.start(AGGREGATOR)
    until(lambda: cluster.log(AGGREGATOR).count('"serving"') > starts)


def greet(home):
    member = load_site(home)
    with member.channel() as channel:
        return member.greet(channel).name


def test_grpc_is_handed_a_certificate_once_for_each_renewal(tmp_path, monkeypatch):
    monkeypatch.setattr(grpc, "dynamic_ssl_server_credentials", lambda initial, fetch, mutual: fetch)
    initialise(tmp_path, ["127.0.0.1"], 0)
    edit_yaml(tmp_path / "server.yaml", certificate_days=1 / 86_400)
    certificate = ServerCertificate(tmp_path, load_config(tmp_path), Authority(tmp_path))
    fetch = certificate.credentials
    assert fetch() is None
    with suppress(TimeoutError):
        asyncio.run(asyncio.wait_for(certificate.keep_fresh(), 1.9))
    assert [fetch() is None for _ in range(3)] == [False, True, True]


def test_an_authority_near_its_end_is_warned_of_and_its_renewal_reaches_members(cluster):
    assert expiry_warning(Authority(cluster.home).certificate) is None
    certify_authority(cluster.home, timedelta(days=30))
    restart(cluster)
    home = cluster.enrol("a")
    assert [finding.check for finding in examine(home, None) if finding.state == "warning"] == ["CA"]
    assert "smr-server renew-authority" in cluster.server("members").stderr
    assert "authority-expiring" in cluster.log(AGGREGATOR)
    assert cluster.server("renew-authority").returncode == 0
    restart(cluster)
    assert greet(home) == "a"
    assert expiry_warning(load_site(home).identity.authority) is None


def test_an_expired_authority_is_named_everywhere_and_the_remedy_works(cluster, tmp_path):
    home, invite = cluster.enrol("a"), tmp_path / "a.invite"
    sound = Authority(cluster.home).certificate
    certify_authority(cluster.home, timedelta(hours=-1))
    for path in (home / "identity/identity.json", invite):
        old, new = (pem.replace("\n", r"\n") for pem in (sound, Authority(cluster.home).certificate))
        path.write_text(path.read_text().replace(old, new))
    for attempt in (
        lambda: greet(home),
        lambda: join_site(tmp_path / "b", invite, "direct"),
        lambda: write_invite(cluster.home, "c", Role.SITE, tmp_path / "c.invite"),
    ):
        with pytest.raises(SmrError, match="certificate authority expired on"):
            attempt()
    assert "certificate authority expired on" in next(examine(home, None)).text
    cluster.stop(AGGREGATOR)
    cluster.start(AGGREGATOR)
    assert cluster.processes[AGGREGATOR].wait(60) == NEEDS_OPERATOR

    certify_authority(cluster.home)
    restart(cluster)
    write_invite(cluster.home, "a", Role.SITE, invite, again=True)
    join_site(home, invite, "")
    assert greet(home) == "a"


def test_only_a_later_certificate_of_the_same_key_replaces_the_authority(tmp_path):
    def certificate(name, days):
        certify_authority(tmp_path / name, timedelta(days=days))
        return Authority(tmp_path / name).certificate

    for name in ("ours", "theirs"):
        initialise(tmp_path / name, ["127.0.0.1"], 0)
    held = certificate("ours", 100)
    offers = certificate("ours", 200), certificate("ours", 50), certificate("theirs", 200), ""
    assert [is_renewal(offer, held) for offer in offers] == [True, False, False, False]
