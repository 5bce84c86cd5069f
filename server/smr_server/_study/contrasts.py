"""A plan's contrasts. They follow from the plan and a fit's result, so `study verify` works them out again."""

from dataclasses import dataclass
from typing import Any

from smr_common.errors import SmrError
from smr_common.runtime.documents import to_json
from smr_common.study.plan import PlanAnalysis
from smr_server._outputs.contrast import Contrast, contrast_of
from smr_server._results.effects import rounded
from smr_server._results.model_fit import ModelFit
from smr_server._results.result import Result


@dataclass(frozen=True)
class PlannedContrasts:
    planned: tuple[str, ...]
    found: dict[str, Contrast]
    warnings: tuple[str, ...]

    def printed(self) -> dict[str, Any]:
        return {name: to_json(self.found.get(name)) for name in self.planned}


def planned_contrasts(analysis: PlanAnalysis, result: Result | None) -> PlannedContrasts:
    found, warnings = {}, []
    if isinstance(result, ModelFit):
        for name, weights in analysis.contrasts.items():
            try:
                found[name] = Contrast(**rounded(vars(contrast_of(result, weights))))
            except SmrError as error:
                warnings.append(f"The contrast `{name}` is left out. {error}")
    return PlannedContrasts(tuple(analysis.contrasts), found, tuple(warnings))
