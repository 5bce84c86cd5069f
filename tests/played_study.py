"""A study at real sites, with the test in the aggregator's, the analyst's and the operators' seats."""

import secrets
from contextlib import suppress

from played_pool import PoolUnderTest
from smr_client.disclosure import study_decisions
from smr_client.operator_tools.study_review import review_study
from smr_common.protocol.figures import FittedModel
from smr_common.protocol.job import Job, StudyStep
from smr_common.protocol.messages import PROPOSAL_STEP, Notice, Propose
from smr_common.protocol.wire.jobs import sign_job
from smr_common.protocol.wire.replies import open_reply
from smr_common.protocol.wire.requests import sign_request
from smr_common.refusals import Refusal
from smr_common.study.proposal import sign_study
from smr_common.study.reading import check_plan
from smr_common.study.steps import last_task, sign_figures
from smr_server._analyst.figures import figures_of
from smr_server._kinds.registry import start_rounds
from smr_server._results.result import Result
from smr_server._rounds.collection import Collection, parties_of
from smr_server._rounds.dialogue import Parties, advance


class Stopped(Exception):
    def __init__(self, answer):
        self.answer = answer


class StudyUnderTest:
    def __init__(self, root, frames, plan, **policy):
        self.sites = PoolUnderTest(root, frames, pinned=False, **policy).sites
        self.site = next(iter(self.sites.values()))
        self.aggregator, self.analyst = self.site.aggregator, self.site.analyst
        self.propose(plan)

    def signed(self, plan, key=None, proposer="ada", **further_keys):
        checked = check_plan(plan.encode())
        assert checked.plan, checked.mistakes
        keys = {name: site.key for name, site in self.sites.items()} | further_keys
        return sign_study(checked.plan, proposer, keys, key or self.analyst)

    def propose(self, plan, **options):
        self.study, self.models, self.figures = self.signed(plan, **options), {}, {}
        for site in self.sites.values():
            study_decisions.note_proposals(site.state, [self.study.id], [self.study])

    def review(self, site=None):
        site = site or self.site
        return review_study(site.member, site.state, self.study.plan.name, site.data)

    def approve(self):
        """Return each site's review."""
        reviews = [self.review(site) for site in self.sites.values()]
        for site in self.sites.values():
            study_decisions.approve(site.state, self.study.plan.name, self.study.code)
        return reviews

    def job(self, analysis, task, figures=(), study=None, sites=None, key=None, analyst="ada"):
        study = study or self.study
        editions = (
            study_decisions.latest(self.sites[name].state, study.plan.name).edition for name in sorted(self.sites)
        )
        step = StudyStep(study.id, analysis, tuple(figures), tuple(editions))
        job = Job(secrets.token_bytes(16), analyst, sites or study.sites, 60, task, study=step)
        return sign_job(job, key or self.analyst)

    def sealed(self, figures, key=None):
        return sign_figures(figures, key or self.aggregator).SerializeToString()

    def last_job(self, analysis, change=lambda figures: figures, key=None):
        """Run the jobs that come first, and sign the last. `change` alters what it takes from them."""
        needs = self.study.plan.analyses[analysis].needs
        models = {need: self.models[need]._replace(figures=change(self.models[need].figures)) for need in needs}
        given = [self.sealed(model.figures, key) for model in models.values()]

        def fetch(task):
            figures = change(figures_of(task, self._result(self.job(analysis, task, given))))
            given.append(self.sealed(figures, key))
            return figures

        return self.job(analysis, last_task(self.study, analysis, models, fetch), given)

    def run(self, analysis):
        try:
            self.current = self.last_job(analysis)
        except Stopped as stopped:
            return stopped.answer
        return self.finish(self.current)

    def finish(self, job):
        """Return the job's result, or the first refusal or notice of a hold."""
        try:
            result = self._result(job)
        except Stopped as stopped:
            return stopped.answer
        if job.job.study and any(job.job.study.analysis in each.needs for each in self.study.plan.analyses.values()):
            self.models[job.job.study.analysis] = FittedModel(job.job.task, figures_of(job.job.task, result))
        return result

    def _result(self, job):
        pools = {self.study.plan.name: self.study.sites} if job.job.study and self.study.pool else {}
        self._rows = {}
        self._exchange(job, PROPOSAL_STEP, Propose(1), pools)
        dialogue, step, exchange = start_rounds(job.job.task, Parties(job.id, 1, pools)), 0, None
        while not isinstance(question := advance(dialogue, exchange), Result):
            step, exchange = step + 1, self._exchange(job, step, question, pools)
        return question

    def _exchange(self, job, step, question, pools):
        parties = parties_of([*self.sites], pools)
        request = sign_request(job.envelope, step, question, self.aggregator)
        collection = Collection(job.id, job.job.task, request, parties, [*pools])
        while awaited := [name for name in self.sites if collection.awaits(name)]:
            stops = []
            for name in filter(collection.awaits, awaited):
                envelope = self.sites[name].send(job, collection.request_for(name))
                reply, party = open_reply(envelope, envelope.signer), collection.party_of[name]
                if isinstance(reply.body, Notice | Refusal):
                    stops.append(reply.body)
                elif replies := collection.take(name, reply, envelope):
                    answer = collection.answer_of(party, replies, self._rows.get(party, 0))
                    collection.settle(party, answer, replies)
                    with suppress(AttributeError):
                        self._rows[party] = answer.rows
            if stops:
                raise Stopped(stops[0])
        return collection.exchange()
