"""A Cox model at a site.

The rows are sorted into risk sets once, and counted for the rules. Each question then evaluates the partial likelihood
at its beta. A beta at which one row would dominate is declined, and the aggregator tries a shorter step.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.disclosure.releases import Release, SumsRelease
from smr_client.evidence import Evidence, Load
from smr_client.kinds.cox.baseline import baseline_release
from smr_client.kinds.cox.evidence import RiskCounts, count_clusters, squared_scores, take_census, time_leverage
from smr_client.kinds.cox.likelihood import PartialLikelihood
from smr_client.kinds.cox.sample import Sample, part_of_frame
from smr_client.reducer import Reduced
from smr_client.work.base import bad_request
from smr_client.work.event_work import EventWork, tag_of
from smr_client.work.model_work import Fact
from smr_client.work.party_sums import PartySums
from smr_client.work.step import Step
from smr_common.arrays import Floats
from smr_common.choices import Robust
from smr_common.formula.spelling import spell
from smr_common.kinds.cox.releases import EventSums, Subject
from smr_common.kinds.registry import form_of
from smr_common.protocol.messages import Plan, Planned, Query, Represent, Summary, Sums
from smr_common.protocol.score_representatives import SANDWICH


class CoxWork(EventWork):
    counts_people = True
    _sample: tuple[str, Sample] | None = None
    _census: tuple[object, RiskCounts] | None = None
    _likelihood: tuple[bytes, PartialLikelihood] | None = None

    def rehearse(self, step: Step, min_block_rows: int) -> Sequence[Release]:
        plan = self.plan_to_rehearse(step, min_block_rows)
        if plan is None or not self.is_worth_rehearsing(step, plan):
            return ()
        return [self.answer(Represent(plan, 1, None), step)]

    def answer(self, question: Planned, step: Step) -> Release:
        sample = self.sample(step, question.plan)
        with np.errstate(all="ignore"):
            census = self.census(step, question.plan)
            match question:
                case Represent(_, number, beta) if (beta is None) == (number == 1):
                    return self._round(
                        question, step, sample, census, np.zeros(sample.design.p) if beta is None else beta
                    )
                case Query(_, 0, Subject.EVENTS, ()):
                    return self._events(step, census)
                case Query(_, 0, subject, (beta,)) if subject == SANDWICH and self._may_need_sandwich():
                    return self._sandwich(question, step, sample, census, beta)
                case Query(_, 0, Subject.HAZARDS, (beta,)) if not self.task.impute:
                    return self._hazards(question, step, sample, census, beta)
                case Query(_, 0, Subject.BASELINE, (beta,)) if self.task.baseline:
                    evidence = self._evidence(step, census, self.checked_sums(step, sample, census, beta).loads)
                    return baseline_release(step, sample, partial(self.versions, sample), beta, evidence)
        raise bad_request("A Cox model has no such question.")

    def facts(self, step: Step, plan: Plan, sent: Summary | None) -> Iterator[Fact]:
        assert sent
        census = self.census(step, plan)
        events, compared = None if census.events is None else round(census.events), round(census.compared)
        yield Fact(
            "events", events, f"Events, as sent: {'withheld' if events is None else events}, coded {plan.response[1]}"
        )
        yield Fact("rows_in_risk_sets", compared, f"Rows, or people, that share a risk set: {compared:,}")
        yield Fact("event_codes", plan.response, "The points carry the score and information, and hold no time.")
        yield Fact("log_likelihood", -sent.totals.deviance / 2)

    def sample(self, step: Step, plan: Plan) -> Sample:
        if self._sample is None or self._sample[0] != tag_of(plan):
            self._sample = self._likelihood = None
            code, survey = self.event_code(step, plan), self.survey(step)
            design = DesignInfo(self.model, Plan((), plan.variables, 0), survey, step.rules.min_cell_rows)
            if not design.p:
                raise bad_request("The model has no term.")
            step.rules.check_design(survey.people, design.p)
            self._sample = (
                tag_of(plan),
                Sample(design, list(self.from_frames(step, partial(part_of_frame, design))), code),
            )
        return self._sample[1]

    def census(self, step: Step, plan: Plan) -> RiskCounts:
        sample, key = self.sample(step, plan), (tag_of(plan), step.rules)
        if self._census is None or self._census[0] != key:
            self._census = key, take_census(sample, partial(self.versions, sample), step, self.response, tag_of(plan))
        step.rules.check(self._census[1].evidence(self.survey(step).people))
        return self._census[1]

    def versions(self, sample: Sample) -> Iterator[Sample]:
        """Yield the samples that every sum is averaged over."""
        yield sample

    def reduced(self, sample: Sample, beta: Floats, of: Callable[[Sample, PartialLikelihood], Reduced]) -> Reduced:
        """Raise `FloatingPointError` if beta is too steep for the likelihood."""
        return of(sample, self._likelihood_at(sample, beta))

    def at_zero(self, step: Step, plan: Plan) -> tuple[Sample, PartySums, Evidence]:
        """Return the rows, with the checked sums and their evidence where all coefficients are 0."""
        sample = self.sample(step, plan)
        with np.errstate(all="ignore"):
            census = self.census(step, plan)
            return (
                sample,
                self.checked_sums(step, sample, census, np.zeros(sample.design.p)),
                self._evidence(step, census),
            )

    def _may_need_sandwich(self) -> bool:
        return bool(self.task.cluster or self.task.weights) or self.task.robust is not Robust.NONE

    def _likelihood_at(self, sample: Sample, beta: Floats) -> PartialLikelihood:
        if self._likelihood is None or self._likelihood[0] != beta.tobytes():
            self._likelihood = None
            self._likelihood = beta.tobytes(), PartialLikelihood(sample, beta)
        return self._likelihood[1]

    def checked_sums(self, step: Step, sample: Sample, census: RiskCounts, beta: Floats) -> PartySums:
        """Return the likelihood's sums at a beta that lets no one dominate them."""

        def own() -> Reduced | None:
            try:
                return self.reduced(sample, beta, lambda _, at: at.sums)
            except FloatingPointError:
                return None

        if beta.shape != (sample.design.p,):
            raise bad_request("The request has the wrong number of coefficients.")
        name = f"loads {self._sample and self._sample[0]}"
        found = step.once(f"{name} {beta.tobytes().hex()}", own)
        sums = PartySums.of(step, name, found, self.response, ("expected", "residuals"))
        if beta.any():
            sums.decline_if_dominated(step)
        step.rules.check(self._evidence(step, census, sums.loads))
        return sums

    def _evidence(self, step: Step, census: RiskCounts, loads: Sequence[Load] = ()) -> Evidence:
        return census.evidence(self.survey(step).people, loads)

    def _round(self, question: Planned, step: Step, sample: Sample, census: RiskCounts, beta: Floats) -> Release:
        sums, lone = self.checked_sums(step, sample, census, beta), sample.lone_events() if census.compared else 0.0
        own = sums.own.derived(lambda own: {"totals": np.append(len(sample.all_event), own["log likelihood"] + lone)})
        evidence = replace(self._evidence(step, census), records=np.array([float(self.survey(step).rows)]))
        told = replace(sums, own=own).told(step, form_of(self.task, question))
        return SumsRelease(told, evidence, "the log likelihood, score and information", part=True)

    def _events(self, step: Step, census: RiskCounts) -> Release:
        events = -1.0 if census.events is None else census.events
        sums = EventSums(np.array([events]), np.array([float(census.fractional_weights)]))
        return SumsRelease(Sums(sums), self._evidence(step, census), "the count of events")

    def _sandwich(self, question: Planned, step: Step, sample: Sample, census: RiskCounts, beta: Floats) -> Release:
        sums = self.checked_sums(step, sample, census, beta)
        name = spell(self.task.cluster) if self.task.cluster else self.response
        clusters, cells = count_clusters(step, sample, name)
        own = step.once("meat", partial(self.reduced, sample, beta, partial(squared_scores, census, name)))
        squares = PartySums.of(step, "squares", own, name, ("meat", "sizes"), vote=False)
        count = np.array([clusters if self.task.cluster else 0.0])
        told = (sums | squares).told(step, form_of(self.task, question), clusters=count)
        evidence = census.evidence(self.survey(step).people, cells=[cells])
        return SumsRelease(told, evidence, f"the squared scores of {clusters:.0f} clusters, summed", part=True)

    def _hazards(self, question: Planned, step: Step, sample: Sample, census: RiskCounts, beta: Floats) -> Release:
        form, what = form_of(self.task, question), "three sums for the test of proportional hazards"
        if not census.testable:
            return SumsRelease(Sums(form.zeros()), self._evidence(step, census), "zeros", part=True)
        at_beta, at = self.checked_sums(step, sample, census, beta), self._likelihood_at(sample, beta)
        g = step.once("time scale", sample.time_scale)
        own = step.once("sums in time", partial(at.sums_in_time, g))
        sums = PartySums.of(step, "loads in time", own, self.response, ("residuals in time",))
        evidence = self._evidence(step, census, [*at_beta.loads, time_leverage(step, sample, self.response, g)])
        return SumsRelease(sums.told(step, form, tested=np.ones(1)), evidence, what, part=True)
