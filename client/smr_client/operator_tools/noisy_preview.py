"""What a fit with noise would send and spend. Nothing is drawn: the sums are worked out only to find any refusal."""

from dataclasses import dataclass

from smr_client.disclosure.noise import selection_rule
from smr_client.disclosure.policy import Policy
from smr_client.pipeline import Pipeline
from smr_common.kinds.noisy_glm.releases import STAGES
from smr_common.protocol.messages import PROPOSAL_STEP, Propose
from smr_common.protocol.privacy import LEVELS, USED_SHARE
from smr_common.refusals import Code, Refusal
from smr_common.runtime.display import table
from smr_common.statistics.accounting import rho_of


@dataclass(frozen=True)
class PlannedSum:
    round: int
    what: str
    share: float  # Of the job's budget.
    noise: float  # Its standard deviation, where one person adds at most 1.


@dataclass(frozen=True)
class NoisyPreview:
    epsilon: float
    delta: float
    unit: str
    budget_share: float | None
    level_threshold: float | None
    sums: tuple[PlannedSum, ...]

    def text(self) -> str:
        rows = [[str(each.round), each.what, f"{each.share:.1%}", f"{each.noise:.3g}"] for each in self.sums]
        lines = [
            f"All of it is differentially private for a {self.unit}: epsilon {self.epsilon:g}, delta {self.delta:g}."
        ]
        lines.append(f"A {self.unit} adds at most 1 to any of these. Noise is a standard deviation, for a site alone.")
        if self.level_threshold is not None:
            lines.append(f"A level's name leaves if its count with noise is over {self.level_threshold:.0f}.")
        if self.budget_share is not None:
            lines.append(f"The job would spend {self.budget_share:.1%} of the whole budget. See `smr-client budget`.")
        return "\n".join([table([["Round", "What leaves", "Share", "Noise"], *rows], "><>>"), "", *lines])


def noisy_preview(pipeline: Pipeline, policy: Policy) -> NoisyPreview:
    privacy, budget = pipeline.work.task.privacy, policy.privacy_budget
    assert privacy
    share = privacy.rho / rho_of(budget.epsilon, budget.delta) if budget else None
    if share is not None and share * USED_SHARE > 1:
        raise Refusal(Code.BUDGET, detail="The job asks for more than the whole of `privacy_budget`.")
    pipeline.offline(PROPOSAL_STEP, Propose(0), policy)
    rule = selection_rule(privacy, *privacy.stages[1].shares) if privacy.usage.factors else None
    sums = tuple(
        PlannedSum(
            number,
            what.meaning[0].lower() + what.meaning[1:],
            own,
            rule[0] if rule and stage.subject == LEVELS else privacy.scale(own),
        )
        for number, stage in enumerate(privacy.stages)
        for what, own in zip(STAGES[stage.subject].arrays, stage.shares, strict=False)
    )
    unit = "person" if pipeline.work.table.has_units else "row"
    return NoisyPreview(privacy.epsilon, privacy.delta, unit, share, rule[1] if rule else None, sums)
