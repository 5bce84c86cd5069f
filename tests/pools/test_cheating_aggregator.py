"""The test plays an aggregator that wants one member's part. Each attempt ends without a share that it could use."""

import math
import struct
from dataclasses import replace

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from played_pool import PoolUnderTest
from smr_client.disclosure import holds
from smr_client.disclosure.masks import PairKeys
from smr_client.disclosure.pinned_pool import unpin
from smr_common.errors import SmrError
from smr_common.identity.pools import Pool
from smr_common.limits import POOL_REVISION, REVISION
from smr_common.protocol import fixed_point
from smr_common.protocol.blind_sum import add_blindly
from smr_common.protocol.messages import (
    BlindShare,
    Describe,
    Description,
    Notice,
    PoolKey,
    Represent,
    SealedShare,
    Share,
    Summary,
)
from smr_common.protocol.wire.envelopes import seal
from smr_common.protocol.wire.replies import encode_reply, open_reply
from smr_common.protocol.wire.requests import sign_request
from smr_common.refusals import Code, Hold, Refusal
from support import patients, write_site

FRAME = patients(90, 1)
PARTS = {"a": FRAME[:1], "b": FRAME[1:30], "c": FRAME[30:60], "d": FRAME[60:]}
BETA = np.zeros(2)


@pytest.fixture(params=[REVISION, POOL_REVISION], ids=["adding", "relaying"])
def pool(tmp_path, request):
    pool = PoolUnderTest(tmp_path, PARTS)
    pool.revision = request.param
    return pool


def reply_in(envelope):
    return open_reply(envelope, envelope.signer)


def turn(pool, request, relayed=(), names=PARTS, number=None):
    """Send one turn to some members, and return their envelopes."""
    number = (reply_in(relayed[0]).turn + 1 if relayed else 0) if number is None else number
    if relayed and all(envelope.signer and isinstance(reply_in(envelope).body, BlindShare) for envelope in relayed):
        relayed = [add_blindly([reply_in(envelope).body.masked for envelope in relayed])]
    request = replace(request, turn=number, relayed=tuple(relayed), pool_revision=pool.revision)
    return [pool.sites[name].send(pool.current, request) for name in names]


def opening(pool, **options):
    pool.current = pool.job("score ~ age", **options)
    return sign_request(pool.current.envelope, 0, Describe(), pool.aggregator)


def second_round(pool, beta=BETA):
    if not hasattr(pool, "plan"):
        pool.first_round("score ~ age")
    return sign_request(pool.current.envelope, 2, Represent(pool.plan, 2, beta), pool.aggregator)


def assert_all_refuse(envelopes, reason=Code.BAD_REQUEST):
    assert [getattr(reply_in(envelope).body, "reason", None) for envelope in envelopes] == [reason] * len(envelopes)


def total_of(envelopes):
    shares = [reply_in(envelope).body for envelope in envelopes]
    forms = [("real", shape) for shape in shares[0].shapes]
    return fixed_point.decode(fixed_point.add_up([share.masked for share in shares], forms), forms)


def test_it_cannot_ask_a_member_alone_or_a_part_of_the_pool(pool):
    for sites in (("a",), ("a", "b", "c")):
        assert_all_refuse(turn(pool, opening(pool, sites=sites), names=sites), Code.POOL_ONLY)
    request = opening(pool)
    (offer,) = turn(pool, request, names="a")
    assert isinstance(reply_in(offer).body, PoolKey)
    assert_all_refuse(turn(pool, request, [offer], names="a"))


@pytest.mark.parametrize("stage", ["keys", "sums"])
def test_it_cannot_drop_a_member(pool, stage):
    request = opening(pool) if stage == "keys" else second_round(pool)
    assert_all_refuse(turn(pool, request, turn(pool, request)[1:], names="bcd"))


def test_the_shares_of_all_but_one_add_up_to_noise(pool):
    request = second_round(pool)
    shares = turn(pool, request, turn(pool, request))
    assert total_of(shares)[0][2] == pytest.approx(FRAME.score.sum())  # The score at beta = 0.
    for some in (shares[:1], shares[1:], shares[:2]):
        assert min(np.abs(array).min() for array in total_of(some) if array.size) > 1e25


@pytest.mark.parametrize("signer", ["its own", "the member's name"])
def test_it_cannot_swap_a_key(pool, signer):
    request = opening(pool)
    *offers, last = turn(pool, request)
    reply, own = reply_in(last), X25519PrivateKey.generate().public_key().public_bytes_raw()
    forged = seal(encode_reply(replace(reply, body=replace(reply.body, key=own))), Ed25519PrivateKey.generate())
    if signer != "its own":
        forged.signer = last.signer
    assert_all_refuse(turn(pool, request, [*offers, forged], names="abc"))


def test_it_cannot_invent_members(pool):
    invented = {name: Ed25519PrivateKey.generate() for name in "bcd"}
    shown = Pool(
        "pool", {"a": pool.sites["a"].key} | {n: k.public_key().public_bytes_raw() for n, k in invented.items()}
    )
    assert not shown.has_code(pool.pool.code())  # So the operators' comparison fails.
    request = opening(pool)
    (offer,) = turn(pool, request, names="a")
    assert_all_refuse(
        turn(pool, request, [offer, *(seal(encode_reply(reply_in(offer)), k) for k in invented.values())], names="a")
    )


def test_it_cannot_send_members_different_betas(pool):
    usual, special = second_round(pool), second_round(pool, np.array([0.0, 1e-3]))
    sealed = turn(pool, special, names="a") + turn(pool, usual, names="bcd")
    assert_all_refuse(turn(pool, special, sealed, names="a") + turn(pool, usual, sealed, names="bcd"))


def test_it_cannot_replay_a_share_or_get_a_second_value_under_one_mask(pool):
    request = second_round(pool)
    sealed = turn(pool, request)
    shares = turn(pool, request, sealed)
    write_site(pool.sites["a"].data, FRAME[5:6])
    pool.sites["a"].restart()
    assert (turn(pool, request), turn(pool, request, sealed)) == (sealed, shares)
    assert_all_refuse(turn(pool, second_round(pool, np.ones(2))))

    third = sign_request(pool.current.envelope, 3, Represent(pool.plan, 3, BETA), pool.aggregator)
    assert_all_refuse(turn(pool, third, [sealed[0], *turn(pool, third, names="bcd")], names="bcd"))


def test_the_same_sums_get_other_masks_in_each_round_and_job(pool):
    shares = []
    for _ in range(2):
        pool.first_round("score ~ age")
        for _ in range(2):
            pool.next_round(BETA)
            shares.append(reply_in(pool.sent[-len(PARTS)]).body.masked)
    assert (
        len({share[start : start + 8] for share in shares for start in range(0, len(share), 8)})
        == 4 * len(shares[0]) // 8
    )


def test_a_stricter_member_vetoes_the_others_shares(pool):
    request = second_round(pool)
    sealed = turn(pool, request)
    pool.sites["d"].set_policy(min_block_rows=91)
    assert [type(reply_in(envelope).body) for envelope in turn(pool, request, sealed)] == [Share] * 3 + [Refusal]
    pool.sent.clear()
    assert pool.describe("score ~ dose").reason is Code.MIN_BLOCK_ROWS
    assert {type(reply_in(envelope).body) for envelope in pool.sent} - {BlindShare} == {PoolKey, SealedShare, Refusal}


def test_a_chosen_beta_cannot_put_the_weight_on_one_row(pool):
    pool.first_round("visits ~ age", family="poisson")
    assert pool.next_round(np.array([-50.0, 1.0])).reason is Code.MAX_ROW_SHARE


def test_a_lone_members_row_is_in_nothing_that_is_sent(pool):
    assert pool.run("score ~ age + dose")["rows"] == 90
    sent = b"".join(envelope.SerializeToString() for envelope in pool.sent)
    for value in FRAME.loc[0, ["age", "dose", "score"]]:
        assert struct.pack("<d", value) not in sent
        assert fixed_point.encode((np.array(value),))[8:24] not in sent
    sizes = {len(envelope.payload) for envelope in pool.sent[-len(PARTS) :]}
    assert len(sizes) == 1  # One row or thirty, a share is as long.


def test_shares_are_uniform():
    private = {name: X25519PrivateKey.from_private_bytes(bytes([number] * 32)) for number, name in enumerate("abc", 1)}
    public = {name: key.public_key().public_bytes_raw() for name, key in private.items()}
    arrays = (np.ones(4_000, dtype=np.uint64), np.full(4_000, 0.25))
    for name, key in private.items():
        share = PairKeys(name, key, public).masked(fixed_point.encode(arrays), fixed_point.forms_of(arrays), b"context")
        places = np.frombuffer(share, np.uint8).reshape(-1, 32).T
        assert stats.chisquare(np.bincount(places.ravel())).pvalue > 1e-3
        assert min(stats.chisquare(np.bincount(place, minlength=256)).pvalue for place in places) > 1e-5
    assert stats.chisquare(np.bincount(np.frombuffer(fixed_point.encode(arrays), np.uint8))).pvalue < 1e-100


@given(st.lists(st.floats(-1e30, 1e30).map(lambda value: round(value, 15)), min_size=3, max_size=8))
def test_masks_cancel_and_the_total_is_correctly_rounded(values):
    private = {f"m{number}": X25519PrivateKey.generate() for number in range(len(values))}
    public, forms = {name: key.public_key().public_bytes_raw() for name, key in private.items()}, [("real", ())]
    shares = [
        PairKeys(name, key, public).masked(fixed_point.encode((np.array(value),)), forms, b"")
        for (name, key), value in zip(private.items(), values, strict=True)
    ]
    assert fixed_point.decode(fixed_point.add_up(shares, forms), forms)[0] == math.fsum(values)


def test_a_level_with_two_rows_is_refused_and_its_label_goes_nowhere(tmp_path):
    frame = FRAME.assign(ward=np.where(FRAME.index.isin([0, 40]), "CANARY", np.where(FRAME.index % 2, "east", "west")))
    pool = PoolUnderTest(tmp_path, [frame[:30], frame[30:60], frame[60:]])
    refusal = pool.describe("score ~ ward")
    assert (refusal.reason, refusal.column) == (Code.MIN_CELL_ROWS, "ward")
    assert (
        b"CANARY"
        not in b"".join(envelope.SerializeToString() for envelope in pool.sent) + refusal.for_analyst("p").encode()
    )
    assert not any(b"CANARY" in path.read_bytes() for path in pool.sites["m2"].home.glob("site.db*"))


def test_a_level_with_one_row_at_each_of_six_members_is_fitted(tmp_path):
    frame = FRAME.assign(ward=np.where(FRAME.index < 6, "rare", "usual"))
    result = PoolUnderTest(tmp_path, [frame[start::6] for start in range(6)]).run("score ~ ward")
    means = frame.groupby("ward").score.mean()
    assert [row["estimate"] for row in result["coefficients"]] == pytest.approx([means.rare, means.usual - means.rare])


def test_two_of_a_pools_jobs_that_differ_by_one_row_are_held_across_restarts(pool):
    first = pool.describe("score ~ age")
    pool.restart()
    assert pool.describe("event ~ dose").row_set == first.row_set
    assert isinstance(pool.describe("score ~ age", where=f"dose != {FRAME.dose[0]}"), Notice)


@pytest.mark.parametrize(("newcomer", "held"), [(2, True), (25, False)])
def test_what_members_released_alone_cannot_be_subtracted_to_leave_a_few_rows(tmp_path, newcomer, held):
    frame = patients(200, 3)
    pool = PoolUnderTest(tmp_path, {"a": frame[:newcomer], "b": frame[50:120], "c": frame[120:]}, pinned=False)
    for name in "bc":
        assert isinstance(pool.sites[name].first_round("score ~ age", sites=(name,)), Summary)
    pool.form(*"abc")
    answer = pool.describe("score ~ age")
    assert answer == Notice(Hold.SUBTRACTION) if held else isinstance(answer, Description)


def test_a_pool_with_a_member_less_or_a_small_one_more_waits_for_the_operators(tmp_path):
    pool = PoolUnderTest(tmp_path / "less", PARTS)
    pool.describe("score ~ age")
    pool.form(*"bcd")
    assert pool.describe("score ~ age") == Notice(Hold.SUBTRACTION)
    for site in pool.members.values():
        assert "in a pool with a before" in holds.pending(site.state)[0].detail
        holds.decide(site.state, pool.current.id, approve=True)
    assert pool.describe("score ~ dose").rows == 89
    unpin(pool.sites["d"].home)
    assert pool.sites["d"].describe("score ~ age", sites=("d",)) == Notice(Hold.SUBTRACTION)

    pool = PoolUnderTest(tmp_path / "more", PARTS, pinned=False)
    pool.form(*"bcd")
    pool.describe("score ~ age")
    pool.form(*"abcd")
    assert pool.describe("score ~ age") == Notice(Hold.SUBTRACTION)


def test_a_pool_has_three_members_with_keys_of_their_own():
    for keys in ({"a": b"1", "b": b"2"}, {"a": b"1", "b": b"2", "c": b"2"}):
        with pytest.raises(SmrError, match="at least 3 different sites"):
            Pool("pool", keys)
