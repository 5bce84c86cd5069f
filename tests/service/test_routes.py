"""How a member reaches the aggregator: its address, its proxy, and links that die."""

import json
import os
from base64 import b64encode

import grpc
import pytest
from hypothesis import given
from hypothesis import strategies as st

from smr_client.enrolment import ensure_joined, join_site, load_site
from smr_client.operator_tools.doctor import examine
from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.generated.service_pb2_grpc import SiteServiceStub
from smr_common.identity import proxies, transport
from smr_common.identity.addresses import join_address, split_address
from smr_common.identity.membership import Role
from smr_server._analyst.session import Session, join_analyst
from smr_server._service.administration import initialise, write_invite
from smr_server._service.registry import Registry
from smr_server._service.schema import open_database
from support import patients, write_site
from tests.harness.cluster import AGGREGATOR, Cluster, edit_yaml, until
from tests.harness.connections import connect_at_once
from tests.harness.proxy import Proxy


@pytest.fixture(scope="module")
def hub(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("hub"), heartbeat_seconds=0.1) as cluster:
        yield cluster


@pytest.fixture(autouse=True)
def no_proxy_variables(monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)


def greet(member):
    with member.channel() as channel:
        return member.greet(channel).name


@pytest.mark.parametrize(
    ("address", "entries", "exempt"),
    [
        ("hub.example:7443", "*", True),
        ("hub.example:7443", "other, .EXAMPLE", True),
        ("hub.example:7443", "*.example", True),
        ("hub.example:7443", "hub.example:7443", True),
        ("hub.example:7443", "hub.example:80", False),
        ("hub.example:7443", "ub.example,,.", False),
        ("10.1.2.3:7443", "10.0.0.0/8", True),
        ("10.1.2.3:7443", "10.1.2.3:7443", True),
        ("10.1.2.3:7443", "10.0.0.0/16,fd00::/8", False),
        ("[fd00::1]:7443", "fd00::/8", True),
        ("[fd00::1]:7443", "[fd00::1]:7443", True),
        ("[fd00::1]:7443", "::1", False),
    ],
)
def test_no_proxy_takes_domains_addresses_ranges_and_ports(address, entries, exempt):
    hop = proxies.resolve_proxy(address, "", {"https_proxy": "gate:3128", "NO_PROXY": entries})
    assert isinstance(hop, proxies.Direct) == exempt


def test_a_malformed_proxy_is_refused_without_showing_its_password():
    with pytest.raises(SmrError, match="HTTPS_PROXY must be") as caught:
        proxies.resolve_proxy("hub.example:1", "", {"HTTPS_PROXY": "http://me:secret@gate:port"})
    assert "secret" not in caught.value.message


@given(st.ip_addresses().map(str) | st.from_regex(r"[a-z0-9.-]{1,20}", fullmatch=True), st.integers(1, 65_535))
def test_an_address_splits_as_it_was_joined(host, port):
    assert split_address(join_address(host, port)) == (host, port)
    assert split_address(host, port) == (host, port)


@pytest.mark.parametrize(
    ("name", "saved", "variables", "proxied"),
    [
        ("upper", "", {"HTTPS_PROXY": "URL"}, True),
        ("emptied", "", {"HTTPS_PROXY": "URL", "https_proxy": ""}, False),
        ("exempt", "", {"https_proxy": "URL", "NO_PROXY": "127.0.0.1"}, False),
        ("range", "", {"https_proxy": "URL", "no_proxy": "127.0.0.0/8"}, False),
        ("saved", "URL", {"no_proxy": "127.0.0.1"}, True),
        ("direct", "direct", {"https_proxy": "URL"}, False),
    ],
)
def test_doctor_and_the_daemon_take_the_same_way(hub, monkeypatch, name, saved, variables, proxied):
    with Proxy(hub.port) as proxy:
        url = proxy.url.replace("//", "//me:p%40ss@")
        home = hub.enrol(name, saved.replace("URL", url))
        for variable, value in variables.items():
            monkeypatch.setenv(variable, value.replace("URL", url))
        proxy.tunnels = 0
        assert greet(load_site(home)) == name
        assert proxy.tunnels == proxied
        assert (b"Basic " + b64encode(b"me:p@ss") in proxy.last_request) == proxied
        findings = {finding.check: finding for finding in examine(home, None)}
        assert (findings["TLS"].state, "through the proxy" in findings["reach"].text) == ("ok", proxied)
        assert proxy.tunnels == 4 * proxied  # The greeting above, and doctor's reach, TLS and ledger.


def test_joining_again_keeps_a_saved_proxy_until_told_otherwise(hub, tmp_path):
    with Proxy(hub.port) as proxy:
        home = hub.enrol("keeper", proxy.url)
        write_invite(hub.home, "keeper", Role.SITE, tmp_path / "invite", again=True)
        assert join_site(home, tmp_path / "invite", "").identity.proxy == proxy.url
    assert load_site(home).set_address("", "environment").identity.proxy == ""


def test_an_invite_given_to_a_joined_daemon_is_used_refused_or_reported(hub, tmp_path, capsys):
    home, invite = hub.enrol("again"), tmp_path / "invite"

    def start_with(path):
        ensure_joined(home, path)
        event = json.loads(capsys.readouterr().err)
        return event["event"], event["level"]

    assert start_with(hub.root / "again.invite") == ("invite-not-used", "info")
    assert start_with(tmp_path / "deleted") == ("invite-not-used", "warning")
    write_invite(hub.home, "other", Role.SITE, invite)
    with pytest.raises(SmrError, match="joined as again already, not as other"):
        ensure_joined(home, invite)
    initialise(tmp_path / "elsewhere", ["127.0.0.1"], hub.port)
    write_invite(tmp_path / "elsewhere", "again", Role.SITE, invite)
    with pytest.raises(SmrError, match="another federation"):
        ensure_joined(home, invite)
    Registry(open_database(hub.home)).revoke("again")
    write_invite(hub.home, "again", Role.SITE, invite)
    assert start_with(invite) == ("joined-again", "info")
    assert greet(load_site(home)) == "again"


def test_a_link_that_goes_silent_is_noticed_by_the_ping(hub, monkeypatch):
    monkeypatch.setattr(transport, "PING_INTERVAL_SECONDS", 1)
    monkeypatch.setattr(transport, "PING_TIMEOUT_SECONDS", 1)
    with Proxy(hub.port) as proxy, load_site(hub.enrol("cut-off", proxy.url)).channel() as channel:
        # gRPC's own timeout for a ping is a minute, so without ours the call would meet its deadline first.
        stream = SiteServiceStub(channel).Listen(pb.ListenRequest(), 45, transport.METADATA)
        next(stream)
        proxy.silent = True
        with pytest.raises(grpc.RpcError) as caught:
            list(stream)
    assert caught.value.code() is grpc.StatusCode.UNAVAILABLE


def test_members_follow_the_aggregator_to_a_new_host_and_port_with_one_command(cluster, hub, tmp_path):
    write_invite(cluster.home, "ada", Role.ANALYST, tmp_path / "invite")
    join_analyst(tmp_path / "ada", tmp_path / "invite", "")
    cluster.add_site("a", write_site(tmp_path / "data", patients(300, 1)))
    cluster.wait_online()
    cluster.stop(AGGREGATOR)
    port = initialise(tmp_path / "spare", ["127.0.0.1"], 0).port
    edit_yaml(cluster.home / "server.yaml", hosts=["127.0.0.2"], bind="127.0.0.2", port=port)
    cluster.start(AGGREGATOR)
    until(lambda: "serving" in cluster.log(AGGREGATOR).partition("serving")[2])

    before = load_site(tmp_path / "a")
    for address, complaint in ((f"127.0.0.1:{hub.port}", "nothing was changed"), ("https://x/", "not an address")):
        with pytest.raises(SmrError, match=complaint):
            before.set_address(address, "")
    assert before.reloaded() == before
    assert cluster.client("a", "set-address", f"127.0.0.2:{port}").returncode == 0
    assert cluster.run("smr-server", "set-address", f"127.0.0.2:{port}", "--home", "ada").returncode == 0
    cluster.session.close()
    cluster.session = Session(tmp_path / "ada")
    assert cluster.fit("score ~ age")["rows"] == 300  # The site was not restarted.


def test_members_connect_at_once(tmp_path):
    tally = connect_at_once(tmp_path, 300, 6, certificate_seconds=60)
    assert (tally.succeeded, tally.failures) == (300, [])
