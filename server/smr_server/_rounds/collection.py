"""The replies to one request, from the first to each party's answer. No I/O.

A site alone answers at once. A pool takes turns: its members' messages go back to all of them, unread, one by one or
as their blind sum, until they send either masked shares, which add up to its answer, or each the same
answer.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from smr_common.kinds.registry import form_of
from smr_common.protocol import fixed_point
from smr_common.protocol.blind_sum import add_blindly
from smr_common.protocol.fixed_point import NumberForm
from smr_common.protocol.job import Task
from smr_common.protocol.messages import (
    Answer,
    BlindShare,
    Notice,
    PoolKey,
    Question,
    Reply,
    SealedShare,
    Share,
    Sums,
    ends_job,
)
from smr_common.protocol.wire.envelopes import Envelope, rejected
from smr_common.protocol.wire.requests import SignedRequest
from smr_common.refusals import Refusal
from smr_server._rounds.dialogue import Exchange
from smr_server._rounds.validation import validate_answer

_MOST_TURNS = 100
Signed = tuple[Reply, Envelope]


@dataclass
class _Turn:
    number: int = 0
    relayed: tuple[Envelope, ...] = ()
    replies: dict[str, Signed] = field(default_factory=dict)
    closed_by: str = ""  # The member whose refusal is the answer.


def parties_of(sites: Sequence[str], pools: Mapping[str, Sequence[str]]) -> dict[str, Sequence[str]]:
    pooled = {site for members in pools.values() for site in members}
    return {**{site: (site,) for site in sites if site not in pooled}, **pools}


class Collection:
    def __init__(
        self, job: str, task: Task, request: SignedRequest, parties: Mapping[str, Sequence[str]], pools: Sequence[str]
    ) -> None:
        """`parties` has the sites of each, and `pools` names those that are pools."""
        self.request = request
        self.answers: dict[str, Answer] = {}
        self.notices: dict[str, Notice] = {}
        self.party_of = {site: party for party, sites in parties.items() for site in sites}
        self._job, self._task, self._parties, self._pools = job, task, parties, pools
        self._sizes: dict[str, int] = {}
        self._turns = {party: _Turn() for party in parties}

    def exchange(self) -> Exchange:
        return Exchange(self.request.question, dict(self.answers), dict(self._sizes))

    def awaits(self, site: str) -> bool:
        party = self.party_of.get(site)
        return party is not None and party not in self.answers and site not in self._turns[party].replies

    def request_for(self, site: str) -> SignedRequest:
        turn = self._turns[self.party_of[site]]
        return replace(self.request, turn=turn.number, relayed=turn.relayed)

    def take(self, site: str, reply: Reply, envelope: Envelope) -> dict[str, Signed]:
        """Note a reply whose signature is verified. If it completes a party's answer, return all that make it."""
        request, party = self.request, self.party_of[site]
        if (reply.job, reply.step, reply.request_hash) != (self._job, request.step, request.hash):
            raise rejected(f"a reply to another request: expected step {request.step} of job {self._job}")
        turn = self._turns[party]
        if not self.awaits(site) or turn.closed_by or reply.turn != turn.number:
            return {}
        if isinstance(reply.body, Notice):
            self.notices[site] = reply.body
            return {}
        if reply.pool != (party if party in self._pools else "") and not isinstance(reply.body, Refusal):
            raise rejected("the site and the aggregator disagree about its pool, which `smr-client pool list` shows")
        turn.replies[site] = reply, envelope
        self.notices.pop(site, None)
        if isinstance(reply.body, Refusal) and ends_job(request.question, reply.body):
            turn.closed_by = site
            return {site: turn.replies[site]}
        if len(turn.replies) < len(self._parties[party]):
            return {}
        replies = dict(sorted(turn.replies.items()))
        for name, signed in replies.items():
            if isinstance(signed[0].body, Refusal):
                return {name: signed}
        if party in self._pools and (relayed := _relay_of([*replies.values()])):
            if turn.number == _MOST_TURNS:
                raise rejected("a pool that never answers")
            self._turns[party] = _Turn(turn.number + 1, relayed)
            return {}
        return replies

    def take_back(self, site: str) -> None:
        """Forget a reply that could not be stored, so that the site may send it again."""
        turn = self._turns[self.party_of[site]]
        turn.replies.pop(site, None)
        turn.closed_by = ""

    def answer_of(self, party: str, replies: Mapping[str, Signed], rows: int) -> Answer:
        """Return the party's answer if it is valid. `rows` is what the party described."""
        question, (site, (first, envelope)) = self.request.question, next(iter(replies.items()))
        expected = (self._job, self.request.step, self.request.hash)
        if any((reply.job, reply.step, reply.request_hash) != expected for reply, _ in replies.values()):
            raise rejected(f"a reply to another request: expected step {self.request.step} of job {self._job}")
        answer = first.body
        if isinstance(answer, Refusal):
            answer.member = site if party in self._pools else ""
        elif set(replies) != set(self._parties[party]):
            raise rejected(f"step {self.request.step} lacks the reply of a member of {party}")
        elif isinstance(answer, Share) and party in self._pools:
            answer = self._total([reply for reply, _ in replies.values()])
        elif any(other.payload != envelope.payload for _, other in replies.values()):
            raise rejected(f"the members of {party} gave different answers")
        if not isinstance(answer, Answer):
            raise rejected(f"a {type(answer).__name__} in place of an answer")
        validate_answer(self._task, question, answer, rows)
        return answer

    def settle(self, party: str, answer: Answer, replies: Mapping[str, Signed]) -> None:
        self.answers.setdefault(party, answer)
        self._sizes.setdefault(party, sum(envelope.ByteSize() for _, envelope in replies.values()))

    def _total(self, replies: Sequence[Reply]) -> Answer:
        shares = [reply.body for reply in replies if isinstance(reply.body, Share)]
        forms: list[NumberForm] = [("real", shape) for shape in shares[0].shapes]
        wanted = (shares[0].shapes, fixed_point.byte_length(forms))
        if len(shares) < len(replies) or any((share.shapes, len(share.masked)) != wanted for share in shares):
            raise rejected("wrong shape: the members' shares do not match")
        sums = Sums(fixed_point.decode(fixed_point.add_up((share.masked for share in shares), forms), forms))
        return answer_of_pool(self._task, self.request.question, sums)


def _relay_of(replies: Sequence[Signed]) -> tuple[Envelope, ...]:
    """Return what the members need for their next turn, or nothing if these replies are their answer."""
    blind = [reply.body.masked for reply, _ in replies if isinstance(reply.body, BlindShare)]
    if len(blind) == len(replies):
        return (add_blindly(blind),)
    is_for_members = all(isinstance(reply.body, PoolKey | SealedShare) for reply, _ in replies)
    return tuple(envelope for _, envelope in replies) if is_for_members else ()


def answer_of_pool(task: Task, question: Question, total: Sums) -> Answer:
    """Return the total as the answer that a site alone would have given."""
    form = form_of(task, question)
    form.check_sums(total)
    return form.from_pool(total) if form.from_pool else total
