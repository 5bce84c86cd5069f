"""A Cox model at the aggregator, from the first question to the result."""

from dataclasses import replace

import numpy as np

from smr_common.arrays import Floats
from smr_common.choices import Robust
from smr_common.errors import SmrError
from smr_common.kinds.cox.releases import EventSums, HazardSums, Subject
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Query, Sums
from smr_common.protocol.score_representatives import SANDWICH, SandwichSums
from smr_common.runtime.display import listed
from smr_server._inference.imputation import with_rubins_rules
from smr_server._inference.score_search import ScoreLikelihood
from smr_server._kinds.cox.inference import CoxSolution, cox_fit
from smr_server._kinds.cox.result import BaselineHazard, CoxFit
from smr_server._results.warning_codes import WarningCode
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import AgreedModel, agree_on_model


def run(fit: Fit, parties: Parties) -> Dialogue[CoxFit]:
    model = yield from agree_on_model(fit, parties)
    answers = yield from parties.require(Query(model.plan, 0, Subject.EVENTS), Sums)
    counted = {name: EventSums(*sums.arrays) for name, sums in answers.items()}
    events = {name: round(sums.events[0]) if sums.events[0] >= 0 else None for name, sums in counted.items()}
    if set(events.values()) == {0}:
        raise SmrError("no-events", "No row has an event. Check the event in Surv(), and --where.")
    p = len(model.layout.names)
    # The `verify` of release 0.2.0 accepts only the steps that it would have taken.
    likelihood = ScoreLikelihood(model, parties, np.eye(p), corrects_steps=False)
    solution = yield from likelihood.solve(np.zeros(p), first_round=1)
    sandwich = hazards = None
    if fit.cluster or fit.robust is not Robust.NONE or any(sums.fractional_weights[0] for sums in counted.values()):
        sandwich = SandwichSums(*(yield from parties.total(Query(model.plan, 0, SANDWICH, (solution.beta,)))))
    if solution.is_regular and not fit.impute:
        _, found = yield from parties.ask(Query(model.plan, 0, Subject.HAZARDS, (solution.beta,)), Sums)
        hazards = {name: HazardSums(*sums.arrays) for name, sums in found.items()} if found else None
    result = cox_fit(CoxSolution(**vars(solution), events=events, sandwich=sandwich, hazards=hazards))
    if fit.baseline:
        result = yield from _with_baseline(result, model, parties, solution.beta)
    if not fit.impute:
        return result
    result, df = replace(result, likelihood_ratio_test=None, score_test=None), result.events or result.rows
    root = solution.search.best.root
    return (yield from with_rubins_rules(result, model, parties, solution.beta, root, df - root.shape[1]))


def _with_baseline(result: CoxFit, model: AgreedModel, parties: Parties, beta: Floats) -> Dialogue[CoxFit]:
    answers = yield from parties.require(Query(model.plan, 0, Subject.BASELINE, (beta,)), Sums)
    found = tuple(
        BaselineHazard(name, time, hazard if hazard >= 0 else None)
        for name, sums in answers.items()
        for time, hazard in zip(model.fit.baseline, sums.arrays[0].tolist(), strict=True)
    )
    withheld = listed(f"{own.site} at {own.time:g}" for own in found if own.cumulative_hazard is None)
    text = (
        f"The baseline hazard is withheld by {withheld}. The time is at the end of the follow-up or beyond, one person "
        "would hold too much of the hazard, or a term lies so far from 0 that it needs centring."
    )
    return replace(result, baseline=found).with_warnings(*WarningCode.WITHHELD.each([withheld and text]), last=True)
