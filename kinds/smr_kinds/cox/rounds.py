"""A Cox model at the aggregator, from the first question to the result."""

import numpy as np

from smr_common.choices import Robust
from smr_common.errors import SmrError
from smr_common.formula.layout import lay_out
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Describe, Description, Plan, Planned, Query, Represent, Summary, Sums
from smr_kinds.cox.exchanges import EventSums, HazardSums, RoundSums, SandwichSums, Subject, summary_of
from smr_kinds.cox.inference import Findings, fitted_model
from smr_kinds.cox.iteration import iterate
from smr_kinds.cox.result import CoxFit
from smr_server._inference.groups import with_group_advice
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import agree_on_model

ANSWERS = {Describe: Description, Represent: Summary, Query: Sums}


def run(fit: Fit, parties: Parties) -> Dialogue[CoxFit]:
    return with_group_advice(fit, _run(fit, parties))


def _run(fit: Fit, parties: Parties) -> Dialogue[CoxFit]:
    model = yield from agree_on_model(fit, parties)
    answers = yield from parties.require(Query(model.plan, 0, Subject.EVENTS), Sums)
    counted = {name: EventSums(*sums.arrays) for name, sums in answers.items()}
    events = {name: round(sums.events[0]) if sums.events[0] >= 0 else None for name, sums in counted.items()}
    if set(events.values()) == {0}:
        raise SmrError("no-events", "No row has an event. Check the event in Surv(), and --where.")
    state = yield from iterate(model, parties)
    at = (state.last.estimate if state.converged else state.last.beta,)
    sandwich = None
    if fit.cluster or fit.robust is not Robust.NONE or any(sums.fractional_weights[0] for sums in counted.values()):
        sandwich = SandwichSums(*(yield from parties.total(Query(model.plan, 0, Subject.SANDWICH, at))))
    hazards = None
    if state.converged and not state.infinite().any():
        _, found = yield from parties.ask(Query(model.plan, 0, Subject.HAZARDS, at), Sums)
        hazards = {name: HazardSums(*sums.arrays) for name, sums in found.items()} if found else None
    return fitted_model(Findings(model, parties, state, events, sandwich, hazards))


def width(fit: Fit, plan: Plan) -> int:
    return len(lay_out(fit.formula, plan.variables).names)


def shapes(fit: Fit, question: Planned) -> list[tuple[int, ...]]:
    p = width(fit, question.plan)
    if not isinstance(question, Query):
        return [(2,), (p,), (p, p)]
    by_subject: dict[str, list[tuple[int, ...]]] = {
        Subject.EVENTS: [(1,), (1,)],
        Subject.SANDWICH: [(1,), (p, p)],
        Subject.HAZARDS: [(1,), (p,), (p, p), (p, p)],
    }
    return by_subject.get(question.subject, [])


def from_pool(fit: Fit, question: Planned, sums: Sums) -> Summary | Sums:
    if not isinstance(question, Represent):
        return sums
    beta = np.zeros(width(fit, question.plan)) if question.beta is None else question.beta
    return summary_of(RoundSums(*sums.arrays), beta)
