"""A Cox model at the aggregator, from the first question to the result."""

import numpy as np

from smr_common.choices import Robust
from smr_common.errors import SmrError
from smr_common.kinds.cox.releases import EventSums, HazardSums, Subject
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Query, Sums
from smr_common.protocol.score_representatives import SANDWICH, SandwichSums
from smr_server._inference.score_search import ScoreLikelihood
from smr_server._kinds.cox.inference import CoxSolution, cox_fit
from smr_server._kinds.cox.result import CoxFit
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import agree_on_model


def run(fit: Fit, parties: Parties) -> Dialogue[CoxFit]:
    model = yield from agree_on_model(fit, parties)
    answers = yield from parties.require(Query(model.plan, 0, Subject.EVENTS), Sums)
    counted = {name: EventSums(*sums.arrays) for name, sums in answers.items()}
    events = {name: round(sums.events[0]) if sums.events[0] >= 0 else None for name, sums in counted.items()}
    if set(events.values()) == {0}:
        raise SmrError("no-events", "No row has an event. Check the event in Surv(), and --where.")
    p = len(model.layout.names)
    solution = yield from ScoreLikelihood(model, parties, np.eye(p)).solve(np.zeros(p), first_round=1)
    sandwich = hazards = None
    if fit.cluster or fit.robust is not Robust.NONE or any(sums.fractional_weights[0] for sums in counted.values()):
        sandwich = SandwichSums(*(yield from parties.total(Query(model.plan, 0, SANDWICH, (solution.beta,)))))
    if solution.is_regular:
        _, found = yield from parties.ask(Query(model.plan, 0, Subject.HAZARDS, (solution.beta,)), Sums)
        hazards = {name: HazardSums(*sums.arrays) for name, sums in found.items()} if found else None
    return cox_fit(CoxSolution(**vars(solution), events=events, sandwich=sandwich, hazards=hazards))
