"""The report of a fit with noise. It has no chart that would need blocks."""

from smr_common.protocol.fit import Fit
from smr_server._kinds.noisy_glm.result import NoisyFit
from smr_server._pages.forests import model_forests
from smr_server._pages.report import render
from smr_server._rounds.transcript import Transcript


def report_html(fit: Fit, result: NoisyFit, transcript: Transcript) -> str:
    assert fit.privacy
    stages = [["Round", "Sums", "Share of the job's budget"]]
    stages += [[str(n), s.subject, f"{sum(s.shares):.1%}"] for n, s in enumerate(fit.privacy.stages) if s.shares]
    analyst = transcript.signed.job.analyst
    return render(
        __package__, "noisy_fit.html", result=result, forests=[*model_forests(result)], stages=stages, analyst=analyst
    )
