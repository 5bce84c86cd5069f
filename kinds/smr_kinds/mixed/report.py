"""A mixed model's report is that of any model."""

from smr_common.protocol.fit import Fit
from smr_kinds.mixed.result import MixedFit
from smr_server._outputs.report import model_report
from smr_server._rounds.transcript import Transcript


def report_html(fit: Fit, result: MixedFit, transcript: Transcript) -> str:
    return model_report(result, transcript)
