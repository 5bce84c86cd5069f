"""A whole job, from the first question to the result."""

from typing import Any

from smr_common.choices import Method
from smr_common.errors import SmrError
from smr_common.formula.layout import lay_out
from smr_common.limits import LIMITS
from smr_common.protocol.agreement import agree
from smr_common.protocol.job import Fit
from smr_common.protocol.messages import Catalogue, Describe, Description, Totals
from smr_common.refusals import Code
from smr_server._inference.diagnostics import separation_warning
from smr_server._inference.document import Findings, result_document
from smr_server._rounds.dialogue import Dialogue, Traffic
from smr_server._rounds.iteration import iterate, start
from smr_server._rounds.totals import null_deviance, totals_at


def conduct(job: str, fit: Fit | None, min_block_rows: int) -> Dialogue[dict[str, Any]]:
    traffic = Traffic()
    if fit is None:
        _, catalogues = yield from traffic.ask(Describe(), Catalogue)
        return {"job": job, "columns": {site: answer.kinds for site, answer in _all(catalogues).items()}}
    descriptions = _all((yield from traffic.ask(Describe(), Description))[1])
    plan = agree(fit, descriptions, min_block_rows)
    layout = lay_out(fit.formula, plan.variables)
    most, strictest = min((description.max_rounds, site) for site, description in descriptions.items())
    most = min(most, LIMITS.rounds)
    if fit.planned_rounds > most:
        raise SmrError(
            Code.MAX_ROUNDS, f"Site {strictest} allows {most} rounds a job, not {fit.planned_rounds}. Ask for fewer."
        )
    state = yield from start(fit, plan, traffic)
    try:
        yield from iterate(fit, plan, state, most, traffic)
    except SmrError as error:
        separation = separation_warning(state, layout)
        raise SmrError(error.code, f"{error}\n{separation}" if separation else error.message) from None
    last = state.last
    if fit.method is Method.SMR_EXACT and state.converged:
        # The last step lowers the deviance by the score times the step.
        fall = float(last.surrogate.score(last.beta) @ (last.estimate - last.beta))
        totals: Totals | None = Totals(max(0.0, last.deviance - fall), last.pearson, 0.0, 0.0)
    else:
        totals = yield from totals_at(plan, last.estimate, traffic)
    null = yield from null_deviance(fit, plan, state, most - 1, traffic)
    findings = Findings(fit, plan, layout, descriptions, state, totals, null, traffic.bytes_sent)
    return {"job": job} | result_document(findings)


def _all(answers: dict[str, Any] | None) -> dict[str, Any]:
    if answers is None:
        raise SmrError("rejected", "A site declined to describe its data. Ask its operator to read its log.")
    return answers
