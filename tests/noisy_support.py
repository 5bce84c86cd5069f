"""Jobs with noise at a site whose gate is real."""

import numpy as np

from smr_common.kinds.noisy_glm.sums import COUNT_EDGES
from smr_common.protocol.messages import PROPOSAL_STEP, Plan, Propose, Query
from smr_common.runtime.documents import to_json
from smr_server._kinds.registry import start_rounds
from smr_server._results.result import Result
from smr_server._rounds.dialogue import Exchange, Parties, advance

BOUNDS = "age=18:100,dose=0:8,score=-6:6"


class Played:
    def __init__(self, site):
        self.site, self.questions, self.answers = site, [], []

    def run(self, formula, **options):
        """Return a whole job's result as JSON, or raise its error."""
        try:
            return self._run(self.site.job(formula, **options), Parties("job", 1))
        finally:
            self.site.gate.forget_all_but([])

    def _run(self, job, parties):
        parties.fail_on({"s": self.site.ask(job, PROPOSAL_STEP, Propose(1))})
        dialogue, exchange = start_rounds(job.job.task, parties), None
        while not isinstance(question := advance(dialogue, exchange), Result):
            self.questions.append(question)
            self.answers.append(self.site.ask(job, len(self.answers), question))
            exchange = Exchange(question, {"s": self.answers[-1]})
        return to_json(question)


def ask_stage(site, job, stage):
    """Ask for a stage of a fit with an intercept and one number."""
    subject = job.job.task.privacy.stages[stage].subject
    arrays = (COUNT_EDGES,) if subject == "start" else (np.eye(2) / 100, np.zeros(2), np.ones(1))
    return site.ask(job, stage, Query(Plan((), ((),), 0), stage, subject, arrays))
