"""A site's real worker, gate, ledger and files, with the test in the aggregator's and the analyst's seats."""

import secrets
import threading
from dataclasses import replace

import yaml
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from smr_client.cache.store import Cache
from smr_client.daemon.worker import JobWorker
from smr_client.disclosure.gate import Gate, public_key
from smr_client.disclosure.state import open_state
from smr_client.executors import LocalThreads
from smr_client.work.tables import Dataset
from smr_common.identity.membership import Identity, Member
from smr_common.kinds.columns.task import ListColumns
from smr_common.protocol.agreement import agree
from smr_common.protocol.job import Job
from smr_common.protocol.messages import Describe, Description, Represent
from smr_common.protocol.options import make_fit
from smr_common.protocol.wire.jobs import sign_job
from smr_common.protocol.wire.replies import open_reply
from smr_common.protocol.wire.requests import sign_request
from support import write_site


class SiteUnderTest:
    def __init__(self, root, frame=None, name="s", keys=None, **policy):
        self.home, self.data = root / "home", root / "data"
        self.home.mkdir(parents=True)
        self.data.mkdir()
        if frame is not None:
            write_site(self.data, frame)
        self.aggregator, self.analyst = keys or (Ed25519PrivateKey.generate(), Ed25519PrivateKey.generate())
        aggregator, analyst = (key.public_key().public_bytes_raw().hex() for key in (self.aggregator, self.analyst))
        self.member = Member(self.home, Identity(name, "site", "", "", aggregator, {"ada": analyst}, "", ""))
        self.key = public_key(self.home, create=True)
        self.set_policy(**policy)
        self.restart()

    def set_policy(self, **policy):
        (self.home / "policy.yaml").write_text(yaml.safe_dump({"version": 1} | policy))

    def restart(self, cache_bytes=10**9):
        self.state = open_state(self.home)
        self.gate = Gate(self.home, self.member, self.state)
        self.dataset = Dataset(self.data, Cache(self.home / "cache", cache_bytes, LocalThreads()), LocalThreads())
        self.workers = {}

    def job(self, formula, key=None, analyst="ada", sites=("s",), command=None, **options):
        task = make_fit(formula, **options) if isinstance(formula, str) else formula or ListColumns()
        return sign_job(Job(secrets.token_bytes(16), analyst, sites, 60, task, command=command), key or self.analyst)

    def ask(self, job, step, question):
        """Return the reply's body. If the job is held, return the notice instead of waiting."""
        return open_reply(self.send(job, sign_request(job.envelope, step, question, self.aggregator)), self.key).body

    def send(self, job, request):
        worker = self.workers.setdefault(
            job.id, JobWorker(job.id, self.dataset, self.gate, self.state, threading.Semaphore())
        )
        worker.closed.clear()
        notices = []

        def notify(notice):
            if open_reply(notice, self.key).body.hold:
                notices.append(notice)
                worker.closed.set()

        received = self.gate.receive(request.envelope, request.turn, request.relayed)
        self.sent = worker.answer(replace(received, pool_revision=request.pool_revision), notify) or notices[0]
        return self.sent

    def describe(self, formula, **options):
        self.current = self.job(formula, **options)
        return self.ask(self.current, 0, Describe())

    def first_round(self, formula, **options):
        description = self.describe(formula, **options)
        if not isinstance(description, Description):
            return description
        self.plan, self.round = agree(self.current.job.task, {"s": description}, 1), 0
        return self.next_round(None)

    def next_round(self, beta):
        self.round += 1
        return self.ask(self.current, self.round, Represent(self.plan, self.round, beta))
