"""A fitted GLM is a plain `ModelFit`."""

from smr_common.protocol.fit import Fit
from smr_server._kinds.kind import Page, Rounds, model_kind
from smr_server._results.model_fit import ModelFit


def _rounds() -> "Rounds[Fit, ModelFit]":
    from smr_server._kinds.glm.rounds import run

    return run


def glm_report() -> "Page[Fit, ModelFit]":
    from smr_server._kinds.glm.report import report_html

    return report_html


KIND = model_kind(ModelFit, _rounds, glm_report)
