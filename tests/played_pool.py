"""A pool with real gates, masks, ledgers and files, with the test in the aggregator's and the analyst's seats."""

from dataclasses import replace

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from played import SiteUnderTest
from smr_client.disclosure.pinned_pool import pin
from smr_common.identity.pools import Pool
from smr_common.limits import REVISION
from smr_common.protocol.agreement import agree
from smr_common.protocol.messages import PROPOSAL_STEP, Consent, Describe, Description, Notice, Propose, Represent
from smr_common.protocol.wire.replies import open_reply
from smr_common.protocol.wire.requests import sign_request
from smr_common.runtime.documents import to_json
from smr_server._kinds.registry import start_rounds
from smr_server._results.result import Result
from smr_server._rounds.collection import Collection
from smr_server._rounds.dialogue import Parties, advance


class PoolUnderTest:
    """It has the methods of `SiteUnderTest`. `sent` holds every envelope that left a member."""

    def __init__(self, root, frames, pinned=True, **policy):
        keys = Ed25519PrivateKey.generate(), Ed25519PrivateKey.generate()
        named = frames if isinstance(frames, dict) else {f"m{number}": frame for number, frame in enumerate(frames)}
        self.sites = {name: SiteUnderTest(root / name, frame, name, keys, **policy) for name, frame in named.items()}
        self.aggregator, self.sent, self.rows = keys[0], [], 0
        self.revision = REVISION  # What the aggregator says of the oldest member.
        self.before_each = lambda site, request: None
        if pinned:
            self.form(*self.sites)

    def form(self, *names):
        self.members = {name: self.sites[name] for name in names}
        self.pool = Pool("pool", {name: site.key for name, site in self.members.items()})
        for site in self.members.values():
            pin(site.home, self.pool)

    def restart(self):
        for site in self.sites.values():
            site.restart()

    def job(self, formula, **options):
        return next(iter(self.sites.values())).job(formula, **{"sites": self.pool.members} | options)

    def collect(self, job, step, question):
        """Relay faithfully. Return the collection with the pool's answer, or the notice of a member's hold."""
        request = sign_request(job.envelope, step, question, self.aggregator)
        collection = Collection(job.id, job.job.task, request, {"pool": self.pool.members}, ["pool"])
        while not collection.answers:
            held = None
            for name in list(filter(collection.awaits, self.members)):
                self.before_each(
                    self.sites[name], own := replace(collection.request_for(name), pool_revision=self.revision)
                )
                self.sent.append(envelope := self.sites[name].send(job, own))
                reply = open_reply(envelope, envelope.signer)
                held = reply.body if isinstance(reply.body, Notice) else held
                if replies := collection.take(name, reply, envelope):
                    collection.settle("pool", collection.answer_of("pool", replies, self.rows), replies)
            if held and not collection.answers:
                return held
        if isinstance(answer := collection.answers["pool"], Description):
            self.rows = answer.rows
        return collection

    def ask(self, job, step, question):
        found = self.collect(job, step, question)
        return found if isinstance(found, Notice) else found.answers["pool"]

    def describe(self, formula, **options):
        self.current = self.job(formula, **options)
        return self.ask(self.current, 0, Describe())

    def first_round(self, formula, **options):
        description = self.describe(formula, **options)
        if not isinstance(description, Description):
            return description
        self.plan, self.round = agree(self.current.job.task, {"pool": description}, 1), 0
        return self.next_round(None)

    def next_round(self, beta):
        self.round += 1
        return self.ask(self.current, self.round, Represent(self.plan, self.round, beta))

    def run(self, formula, **options):
        """Return a whole job's result as JSON, or the notice or refusal that met its proposal."""
        job = self.current = self.job(formula, **options)
        if not isinstance(consent := self.ask(job, PROPOSAL_STEP, Propose(1)), Consent):
            return consent
        dialogue = start_rounds(job.job.task, Parties("job", 1, {"pool": self.pool.members}))
        step, exchange = 0, None
        while not isinstance(question := advance(dialogue, exchange), Result):
            step, exchange = step + 1, self.collect(job, step, question).exchange()
        return to_json(question)
