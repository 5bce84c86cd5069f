"""The aggregator adds the members' shares. It can neither read their sum, nor change it, nor leave a member out."""

import math
from dataclasses import replace

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from played_pool import PoolUnderTest
from smr_client.disclosure.blind_shares import BlindShares, NotWhole
from smr_client.disclosure.masks import PairKeys
from smr_common.errors import SmrError
from smr_common.limits import POOL_REVISION
from smr_common.protocol import fixed_point
from smr_common.protocol.blind_sum import add_blindly, blind_sum_in, words_of
from smr_common.protocol.messages import BlindShare, Describe, Represent, Share
from smr_common.protocol.wire.replies import open_reply
from smr_common.protocol.wire.requests import sign_request
from smr_common.refusals import Code
from support import patients

COMMON, HEADER, CONTEXT = bytes(range(32)), b"totals", b"context"


class Members:
    def __init__(self, addends):
        private = {f"m{n}": X25519PrivateKey.from_private_bytes(bytes([n + 1] * 32)) for n in range(len(addends))}
        public = {name: key.public_key().public_bytes_raw() for name, key in private.items()}
        pairs, self.forms = (
            [PairKeys(name, key, public) for name, key in private.items()],
            fixed_point.forms_of(addends[0]),
        )
        self.each = [BlindShares(own, COMMON) for own in pairs]
        masked = (
            own.masked(fixed_point.encode(arrays), self.forms, CONTEXT)
            for own, arrays in zip(pairs, addends, strict=True)
        )
        self.shares = [
            blind.share(own, self.forms, HEADER, CONTEXT).masked for blind, own in zip(self.each, masked, strict=True)
        ]
        self.sum = blind_sum_in([add_blindly(self.shares)])

    def open(self, limbs, member=1, header=HEADER, context=CONTEXT):
        return fixed_point.decode(self.each[member].open(limbs, self.forms, header, context), self.forms)


def few():
    return Members([(np.array([n], np.uint64), np.array([n / 4])) for n in (1, 2, 3, 4)])


@given(
    st.lists(
        st.tuples(st.integers(0, 2**64 - 1), st.floats(-1e30, 1e30).map(lambda v: round(v, 15))), min_size=3, max_size=8
    )
)
def test_each_member_opens_the_exact_total(values):
    members = Members([(np.array([word], np.uint64), np.array(real)) for word, real in values])
    words, reals = zip(*values, strict=True)
    for place in range(len(values)):
        word, real = members.open(members.sum, place)
        assert (int(word[0]), real) == (sum(words) % 2**64, math.fsum(reals))


def test_the_sum_is_noise_to_the_aggregator():
    members = Members([(np.full(8_000, n, np.uint64),) for n in (1, 2, 3)])
    seen = words_of(members.sum)[:8_000]
    assert stats.chisquare(np.bincount(seen.view(np.uint8))).pvalue > 1e-3
    assert (members.open(members.sum)[0] == 6).all()


@pytest.mark.parametrize("bit", [0, 31, 32, 47])
def test_no_limb_of_the_numbers_or_the_tags_can_be_changed(bit):
    members = few()
    for place in range(len(members.sum) - 16):
        changed = members.sum.copy()
        changed[place] ^= np.uint64(1 << bit)
        with pytest.raises(NotWhole):
            members.open(changed)


@pytest.mark.parametrize("taken", [(0, 1, 2), (1, 2, 3), (0, 1, 2, 3, 3), (0, 1, 2, 2), (0, 1, 2, 3) * 2, (1,)])
def test_it_must_have_each_share_once(taken):
    members = few()
    with pytest.raises(NotWhole):
        members.open(blind_sum_in([add_blindly([members.shares[place] for place in taken])]))


@pytest.mark.parametrize("other", [{"header": b"others"}, {"context": b"later"}])
def test_it_passes_for_no_other_totals_or_turn(other):
    members = few()
    with pytest.raises(NotWhole):
        members.open(members.sum, **other)


def test_even_with_the_common_key_a_silent_member_cannot_be_passed_over():
    members = few()
    colluder, context = members.each[0], CONTEXT + HEADER

    def with_forged_mac(limbs):
        mac = colluder._products(limbs[:-16], context) + colluder._pads(context).sum(axis=0)
        return np.append(limbs[:-16], mac.view("<u4"))

    assert members.open(with_forged_mac(members.sum))[0] == 10
    with pytest.raises(NotWhole):
        members.open(with_forged_mac(blind_sum_in([add_blindly(members.shares[:3])])))


def test_the_aggregator_rejects_shares_of_different_lengths():
    with pytest.raises(SmrError, match="different things"):
        add_blindly([bytes(8), bytes(8), bytes(16)])


def pool_of(root, members):
    frame = patients(120, 1)
    return PoolUnderTest(root, [frame[start::members] for start in range(members)])


def bodies(pool, request, number=0, relayed=()):
    asked = replace(request, turn=number, relayed=tuple(relayed))
    sent = (site.send(pool.current, asked) for site in pool.sites.values())
    return [open_reply(envelope, envelope.signer).body for envelope in sent]


@pytest.mark.parametrize("change", [None, "larger", "shorter", "empty"])
def test_members_answer_only_on_the_true_sum_even_after_a_restart(tmp_path, change):
    pool = pool_of(tmp_path, 3)
    pool.first_round("score ~ age")
    request = sign_request(pool.current.envelope, 2, Represent(pool.plan, 2, np.zeros(2)), pool.aggregator)
    total = add_blindly([share.masked for share in bodies(pool, request)])
    data = total.payload
    total.payload = {"larger": data[:60] + bytes([data[60] ^ 1]) + data[61:], "shorter": data[6:], "empty": b""}.get(
        change, data
    )
    pool.restart()
    answers = bodies(pool, request, 1, [total])
    assert {getattr(each, "reason", type(each)) for each in answers} == {Code.BAD_REQUEST if change else Share}


def test_a_sum_cannot_stand_in_for_the_members_keys(tmp_path):
    pool = pool_of(tmp_path, 3)
    pool.current = pool.job("score ~ age")
    request = sign_request(pool.current.envelope, 0, Describe(), pool.aggregator)
    bodies(pool, request)
    assert {each.reason for each in bodies(pool, request, 1, [add_blindly([bytes(8)])])} == {Code.BAD_REQUEST}


def test_the_result_is_that_of_relaying_and_a_members_traffic_hardly_grows_with_the_pool(tmp_path):
    received, results, kinds = {}, {}, {}
    for members, is_old in ((3, False), (12, False), (12, True)):
        pool, sizes = pool_of(tmp_path / f"{members}{is_old}", members), []
        pool.revision = POOL_REVISION if is_old else pool.revision
        pool.before_each = lambda _, request, sizes=sizes: sizes.extend(each.ByteSize() for each in request.relayed)
        results[members, is_old] = pool.run("event ~ age + dose", family="binomial")["coefficients"]
        received[members, is_old] = sum(sizes) / members
        kinds[is_old] = {type(open_reply(envelope, envelope.signer).body) for envelope in pool.sent}
    assert results[12, False] == results[12, True]
    assert BlindShare in kinds[False] - kinds[True]
    assert received[12, False] < 1.5 * received[3, False] and received[12, True] > 4 * received[12, False]
