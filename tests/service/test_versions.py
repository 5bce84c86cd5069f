"""What the programs say of their own version, and of a member that speaks another."""

import json
import subprocess
import tomllib

import grpc
import pytest

from smr_client.enrolment import load_site
from smr_common.identity.transport import METADATA
from support import ROOT
from tests.harness.cluster import command, until


@pytest.mark.parametrize("program", ["smr-client", "smr-server"])
def test_version_prints_that_of_the_package(program):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert subprocess.check_output(command(program, "--version"), text=True).split()[:2] == [program, version]


def test_a_site_on_another_protocol_version_is_shown_as_that_until_it_changes(cluster):
    sites = {"/smr.v1.MemberService/Greet": "a", "/smr.v2.MemberService/Greet": "b"}
    for method, name in sites.items():
        with load_site(cluster.enrol(name)).channel() as channel, pytest.raises(grpc.RpcError) as caught:
            channel.unary_unary(method)(b"", 30, [("smr-protocol", "2")])
        assert "speaks protocol version 1 and this end speaks 2" in caught.value.details()
    cause = "it speaks protocol version 2 and the aggregator 1"
    assert cluster.server("sites").stdout.count(f"offline: {cause}") == 2
    assert cluster.server("members").stderr.count(cause) == 2
    job = cluster.launch("y ~ x")
    assert [cause in wait.reason for wait in until(lambda: cluster.session.peek(job)[0].waits)] == [True, True]
    with load_site(cluster.root / "a").channel() as channel:
        channel.unary_unary("/smr.v1.MemberService/Greet")(b"", 30, METADATA)
    assert ["obstacle" in site for site in json.loads(cluster.server("sites", "--json").stdout)] == [False, True]
