"""How each analysis of a study ended, as text and as JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

from smr_common.errors import SmrError
from smr_common.protocol.fit import Fit
from smr_common.protocol.wire.envelopes import Envelope
from smr_common.runtime.display import printable, printable_lines, table
from smr_common.study.plan import StudyPlan
from smr_common.study.proposal import Study
from smr_server._outputs.contrast import contrast_text
from smr_server._results.model_fit import ModelFit
from smr_server._results.result import Result
from smr_server._study.contrasts import PlannedContrasts, planned_contrasts

_DUMMY = "DUMMY ROWS: these figures describe nobody."


@dataclass(frozen=True)
class Approval:
    site: str
    hold: str
    cause: str


@dataclass(frozen=True)
class AnalysisOutcome:
    state: Literal["done", "refused", "waiting", "failed"]
    result: Result | None = None
    error: SmrError | None = None
    warnings: tuple[str, ...] = ()  # Beside the result's own.
    approved: tuple[Approval, ...] = ()  # By a simulation's operators.
    transcripts: tuple[Sequence[Envelope], ...] = ()  # Of its jobs that have ended, in order.
    own_transcripts: tuple[Sequence[Envelope], ...] = ()  # With `by_site`: of each party's own fit.

    @classmethod
    def waiting_for(cls, cause: str) -> "AnalysisOutcome":
        return cls("waiting", error=SmrError("waiting", f"Waiting for {cause}."))

    def printed(self, contrasts: PlannedContrasts) -> dict[str, Any]:
        return {
            "state": self.state,
            "result": self.result and self.result.printed(),
            **({"contrasts": contrasts.printed()} if contrasts.planned else {}),
            "error": self.error and {"code": self.error.code, "message": self.error.message},
            "warnings": [*self.warnings, *contrasts.warnings],
            "approved": [*map(asdict, self.approved)],
        }

    def text(self, contrasts: PlannedContrasts) -> str:
        lines = [self.result.text() if self.result else f"{self.state.capitalize()}: {self.error}"]
        if contrasts.found and isinstance(self.result, ModelFit):
            named = [replace(each, term=name) for name, each in contrasts.found.items()]
            lines += ["", contrast_text(self.result, named)]
        warnings = (*self.warnings, *contrasts.warnings, *(self.result.cautions() if self.result else ()))
        lines += [f"Warning: {each}" for each in warnings]
        for hold, cause in dict.fromkeys((each.hold, each.cause) for each in self.approved):
            sites = ", ".join(each.site for each in self.approved if each.hold == hold)
            lines.append(f"Approved at {sites} [{hold}]. It would wait because {cause}.")
        return printable_lines("\n".join(lines))


def with_planned_subgroups(plan: StudyPlan, outcomes: Mapping[str, AnalysisOutcome]) -> dict[str, AnalysisOutcome]:
    """Add to each fit's result those of the analyses that were made from its `subgroups`."""
    joined = dict(outcomes)
    for name, analysis in plan.analyses.items():
        if analysis.subgroups and isinstance(analysis.task, Fit) and isinstance(own := outcomes[name].result, ModelFit):
            from smr_server._inference.subgroups import with_subgroups  # It loads SciPy.

            results = {each: outcomes[each].result for each in analysis.subgroups}
            further = [
                result
                if isinstance(result, ModelFit)
                else SmrError("dependency", f"The analysis `{each}` is not done.")
                for each, result in results.items()
            ]
            joined[name] = replace(outcomes[name], result=with_subgroups(analysis.task, own, further))
            for each, result in results.items():
                if isinstance(result, ModelFit):  # Its test of the crossed term would pass for that of interaction.
                    joined[each] = replace(outcomes[each], result=replace(result, wald_tests=()))
    return joined


@dataclass(frozen=True)
class StudyRecord:
    """All that a study's output is made from."""

    study: Study
    outcomes: Mapping[str, AnalysisOutcome]  # In the plan's order.
    is_simulated: bool = False
    is_dummy: bool = False

    def contrasts(self, name: str) -> PlannedContrasts:
        return planned_contrasts(self.study.plan.analyses[name], self.outcomes[name].result)

    def printed(self) -> dict[str, Any]:
        analyses = {name: outcome.printed(self.contrasts(name)) for name, outcome in self.outcomes.items()}
        return {"name": self.study.plan.name, "code": self.study.code, "dummy": self.is_dummy, "analyses": analyses}

    def text(self) -> str:
        plan, marks = self.study.plan, [_DUMMY] * self.is_dummy
        title = f": {printable(plan.title)}" * bool(plan.title)
        parts = [f"Study {plan.name}{title}\nCode {self.study.code}", *marks]
        rows = [["Analysis", "State", "Approved by the simulated operators" * self.is_simulated]]
        for name, outcome in self.outcomes.items():
            parts.append(f"== {name}{' (dummy rows)' * self.is_dummy} ==\n{outcome.text(self.contrasts(name))}")
            rows.append([name, outcome.state, ", ".join(dict.fromkeys(each.hold for each in outcome.approved))])
        return "\n\n".join([*parts, table(rows), *marks])
