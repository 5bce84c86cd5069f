"""A clustered GLM at the aggregator: the rounds of any GLM, and one exchange for the sandwich."""

from dataclasses import replace

import numpy as np

from smr_common.choices import Robust
from smr_common.errors import SmrError
from smr_common.formula.spelling import spell
from smr_common.protocol.fit import Fit
from smr_common.protocol.likelihood_sums import CLUSTERS, ClusterSums, shapes_of
from smr_common.protocol.messages import Answer, Query, Question, Represent, Sums, Total
from smr_kinds.clustered.result import ClusteredFit
from smr_kinds.glm import rounds as glm
from smr_kinds.glm.diagnostics import overdispersion_warning
from smr_kinds.glm.inference import Findings, fitted_model
from smr_server._inference.groups import with_group_advice
from smr_server._inference.sites import site_warnings
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import agree_on_model

ANSWERS = glm.ANSWERS | {Query: Sums}
width = glm.width
_FEW_CLUSTERS = 30


def run(fit: Fit, parties: Parties) -> Dialogue[ClusteredFit]:
    return with_group_advice(fit, _run(fit, parties))


def _run(fit: Fit, parties: Parties) -> Dialogue[ClusteredFit]:
    model = yield from agree_on_model(fit, parties)
    findings = yield from glm.find(replace(model, fit=fit.plain_glm(fit.theta)), parties)
    return (yield from with_clusters(fit, findings))


def with_clusters(fit: Fit, findings: Findings) -> Dialogue[ClusteredFit]:
    """The covariance is that of R's `sandwich::vcovCL`."""
    if fit.cluster is None:
        return ClusteredFit(**vars(fitted_model(findings)))
    state, last, name = findings.state, findings.state.last, spell(fit.cluster)
    query = Query(findings.model.plan, 0, CLUSTERS, (last.estimate, np.array([last.surrogate.glm.theta])))
    answers = yield from findings.parties.require(query, Sums)
    parts = [ClusterSums(*sums.arrays) for sums in answers.values()]
    clusters = round(sum(float(part.clusters[0]) for part in parts))
    if clusters < 2:
        raise SmrError("levels", f"`{name}` makes one cluster, which gives no variance. Choose another --cluster.")
    root = last.surrogate.covariance_root(last.estimate)
    meat = np.zeros(())
    for part in parts:
        shifted = root.copy()
        shifted[0] += part.shift @ root
        meat = meat + shifted.T @ part.meat @ shifted
    factor = (
        clusters / (clusters - 1) * ((state.rows - 1) / max(1, state.df_residual) if fit.robust is Robust.HC1 else 1)
    )
    robust = Robust.HC1 if fit.robust is Robust.HC1 else Robust.HC0
    model = replace(findings.model, fit=replace(findings.model.fit, robust=robust))
    result = fitted_model(replace(findings, model=model), factor * root @ meat @ root.T)
    # These tests take the rows to be independent.
    assuming = {
        overdispersion_warning(state, findings.totals.pearson if findings.totals else 0.0),
        *site_warnings(result.sites),
    }
    sites = tuple(replace(site, disagreement=None) for site in result.sites)
    kept = (warning for warning in result.warnings if warning not in assuming)
    warnings = (*_few_clusters(clusters, root.shape[1]), *kept, *site_warnings(sites))
    return ClusteredFit(**vars(replace(result, sites=sites, warnings=warnings)), cluster=name, clusters=clusters)


def _few_clusters(clusters: int, rank: int) -> list[str]:
    if clusters <= rank:
        return [
            f"Only {clusters} clusters for {rank} coefficients: the covariance is singular, and the standard errors "
            "and Wald tests are not to be trusted."
        ]
    return [f"Only {clusters} clusters: the standard errors may be too small."] * (clusters < _FEW_CLUSTERS)


def shapes(fit: Fit, question: Question) -> list[tuple[int, ...]]:
    if isinstance(question, Query):
        return shapes_of(question.subject, width(fit, question.plan))
    return glm.shapes(_glm_for(fit, question), question)


def from_pool(fit: Fit, question: Question, total: Sums) -> Answer:
    if isinstance(question, Query):
        return total
    return glm.from_pool(_glm_for(fit, question), question, total)


def _glm_for(fit: Fit, question: Question) -> Fit:
    return fit.plain_glm(fit.theta or (question.theta if isinstance(question, Represent | Total) else 0.0))
