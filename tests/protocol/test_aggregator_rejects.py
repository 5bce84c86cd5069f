"""A faulty site, played by the test over real TLS, against a real aggregator."""

import grpc
import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from smr_client.enrolment import load_site
from smr_common.errors import SmrError
from smr_common.generated import service_pb2 as pb
from smr_common.generated.service_pb2_grpc import AnalystServiceStub, MemberServiceStub, SiteServiceStub
from smr_common.identity.signing_keys import load_signing_key
from smr_common.identity.tls_keys import new_tls_key, public_tls_key
from smr_common.identity.transport import METADATA
from smr_common.protocol.job import Job
from smr_common.protocol.messages import PROPOSAL_STEP, Reply
from smr_common.protocol.options import make_fit
from smr_common.protocol.wire.envelopes import seal
from smr_common.protocol.wire.jobs import job_id, sign_job
from smr_common.protocol.wire.replies import encode_reply
from smr_common.protocol.wire.requests import open_request
from smr_server._service.administration import initialise
from smr_server._service.authority import Authority
from support import column, patients, sites_of
from tests.harness.cluster import Cluster

FORMULA = "score ~ age + arm"
UNKNOWN_FIELD = b"\xfa\x01\x03row"


class PlayedSite:
    def __init__(self, cluster, name):
        self.cluster, self.name = cluster, name
        self.member = load_site(cluster.enrol(name))
        self.key = load_signing_key(self.member.folder)
        self.channel = self.member.channel()
        self.stub = SiteServiceStub(self.channel)

    def begin(self):
        self.job, self.step = self.cluster.launch(FORMULA, sites=(self.name,)), PROPOSAL_STEP
        self.site = sites_of([patients(300, 1)], FORMULA)[1][0]
        for _ in ("consent", "description"):
            self.submit(seal(self.next_reply(), self.key))
        return self.next_reply()

    def next_reply(self):
        stream = self.stub.Listen(pb.ListenRequest(), timeout=60, metadata=METADATA)
        requests = (
            open_request(news.request, self.member.aggregator_key) for news in stream if news.HasField("request")
        )
        request = next(r for r in requests if (job_id(r.job), r.step) == (self.job, self.step))
        stream.cancel()
        self.step = (self.step + 1) % 2**32
        return encode_reply(Reply(self.job, request.step, request.hash, self.site.answer(request.question)))

    def submit(self, envelope):
        self.stub.Submit(pb.SubmitRequest(reply=envelope), timeout=60, metadata=METADATA)


@pytest.fixture(scope="module")
def aggregator(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("rejects")) as running:
        yield running


@pytest.fixture(scope="module")
def site(aggregator):
    return PlayedSite(aggregator, "played")


def refusal(call, *arguments, **options):
    with pytest.raises(grpc.RpcError) as caught:
        call(*arguments, **options)
    return caught.value


def spoil_array(name, index, value):
    return lambda reply: getattr(reply.summary.representatives, name).__setitem__(index, value)


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda reply: reply.summary.totals.MergeFromString(UNKNOWN_FIELD), "unknown fields"),
        (lambda reply: setattr(reply, "request_hash", bytes(32)), "a reply to another request"),
        (lambda reply: setattr(reply, "step", 7), "a reply to another request"),
        (lambda reply: setattr(reply, "job", "0" * 16), "a reply to another request"),
        (lambda reply: reply.summary.representatives.x.pop(), "wrong shape"),
        (
            lambda reply: reply.summary.representatives.x.extend(reply.summary.representatives.y),
            "expected 4 terms, got 5",
        ),
        (spoil_array("y", 0, np.nan), "non-finite"),
        (lambda reply: setattr(reply.summary.totals, "deviance", np.inf), "non-finite"),
        (spoil_array("records", 0, 19), "too few records: 19"),
        (spoil_array("records", 0, 1_000), "the site described 300"),
        (spoil_array("weight", 0, -1), "not positive"),
        (lambda reply: reply.totals.SetInParent(), "a Totals in answer to a question for a Summary"),
        (lambda reply: setattr(reply.refusal, "code", 999), "unknown RefusalCode"),
        (lambda reply: reply.refusal.MergeFrom(type(reply.refusal)(code=1, column="Ann, 54")), "other than a part"),
    ],
)
def test_a_faulty_reply_is_rejected_with_its_reason(site, spoil, reason):
    reply = site.begin()
    spoil(reply)
    error = refusal(site.submit, seal(reply, site.key))
    assert error.code() is grpc.StatusCode.INVALID_ARGUMENT
    assert reason in error.details()
    site.cluster.session.cancel(site.job)


def test_a_rejected_reply_fails_its_job_by_name(site):
    reply = site.begin()
    reply.summary.representatives.records[0] = 1
    refusal(site.submit, seal(reply, site.key))
    with pytest.raises(SmrError, match=r"site played was rejected: .*too few records"):
        site.cluster.result(site.job)


def test_signatures_are_checked_and_bound_to_the_peer_and_the_type(site, aggregator):
    reply = site.begin()
    altered = seal(reply, site.key)
    altered.payload = altered.payload[:-1] + bytes([altered.payload[-1] ^ 1])
    assert "bad signature" in refusal(site.submit, altered).details()
    listening = site.stub.Listen(pb.ListenRequest(), metadata=METADATA)
    next(listening)
    assert aggregator.session.peek(site.job)[0].waits[0].reason == "its last reply was rejected: bad signature"
    listening.cancel()
    assert "not the TLS peer" in refusal(site.submit, seal(reply, Ed25519PrivateKey.generate())).details()
    other = PlayedSite(aggregator, "other")
    assert "not the TLS peer" in refusal(other.submit, seal(reply, site.key)).details()
    assert "no such job" in refusal(other.submit, seal(reply, other.key)).details()
    relabelled = seal(pb.Outcome(job=site.job), site.key)
    relabelled.type = altered.type
    assert "bad signature" in refusal(site.submit, relabelled).details()
    wrapped = seal(reply, site.key)
    wrapped.MergeFromString(UNKNOWN_FIELD)
    assert "unknown fields" in refusal(site.submit, wrapped).details()


def test_a_resent_reply_counts_once_while_another_job_is_stuck(site):
    site.begin()  # This job never gets its reply.
    first = seal(site.begin(), site.key)
    for _ in range(3):
        site.submit(first)
    site.submit(seal(site.next_reply(), site.key))
    result = site.cluster.result(site.job)
    site.submit(first)
    assert (result["rows"], result["rounds"]) == (300, 2)
    assert np.isfinite(column(result, "estimate")).all()


def test_a_site_cannot_launch_and_an_analyst_cannot_submit(site, aggregator):
    job = sign_job(Job(b"", "played", ("played",), 60, make_fit(FORMULA)), site.key).envelope
    analyst = aggregator.session.member.channel()
    errors = [
        refusal(AnalystServiceStub(site.channel).Launch, pb.LaunchRequest(job=job), metadata=METADATA),
        refusal(AnalystServiceStub(site.channel).ListJobs, pb.ListJobsRequest(), metadata=METADATA),
        refusal(SiteServiceStub(analyst).Submit, pb.SubmitRequest(), metadata=METADATA),
        refusal(next, SiteServiceStub(analyst).Listen(pb.ListenRequest(), metadata=METADATA)),
    ]
    assert {error.code() for error in errors} == {grpc.StatusCode.PERMISSION_DENIED}
    borrowed = refusal(AnalystServiceStub(analyst).Launch, pb.LaunchRequest(job=job), metadata=METADATA)
    assert "not the TLS peer" in borrowed.details()


def test_a_version_mismatch_is_explained(site):
    error = refusal(MemberServiceStub(site.channel).Greet, pb.GreetRequest(), metadata=[("smr-protocol", "2")])
    assert "version 1 and this end speaks 2. Upgrade" in site.member.explain(error).message


def test_there_is_no_way_in_without_this_federations_certificate(site, tmp_path):
    initialise(tmp_path, ["127.0.0.1"], 0)
    key, route = new_tls_key(), site.member.identity.route
    foreign = route.channel(key, Authority(tmp_path).issue("x", public_tls_key(key), 1).encode())
    credentials = grpc.ssl_channel_credentials(route.authority.encode())
    bare = grpc.secure_channel(route.address, credentials, [("grpc.enable_http_proxy", 0)])
    for channel in (foreign, bare):
        error = refusal(MemberServiceStub(channel).Greet, pb.GreetRequest(), timeout=30, metadata=METADATA)
        assert error.code() is grpc.StatusCode.UNAVAILABLE


def test_open_jobs_are_limited(cluster):
    cluster.enrol("away")
    for _ in range(50):
        cluster.launch(FORMULA)
    with pytest.raises(SmrError, match="Too many open jobs"):
        cluster.launch(FORMULA)
