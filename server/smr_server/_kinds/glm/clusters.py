"""A GLM's standard errors, which take one more exchange if they allow for clusters."""

import numpy as np

from smr_common.protocol.fit import Fit
from smr_common.protocol.likelihood_sums import CLUSTERS, ClusterSums
from smr_common.protocol.messages import Query, Sums
from smr_server._inference.sandwich import small_sample_factor, with_clusters
from smr_server._kinds.glm.inference import GlmSolution, glm_fit
from smr_server._results.model_fit import ModelFit
from smr_server._rounds.dialogue import Dialogue


def with_errors(fit: Fit, solution: GlmSolution) -> Dialogue[ModelFit]:
    """`fit` is the job's own, and the solution that of its plain GLM. The covariance is that of `sandwich::vcovCL`."""
    if fit.cluster is None:
        return glm_fit(fit, solution)
    state, last = solution.state, solution.state.last
    query = Query(solution.model.plan, 0, CLUSTERS, (last.estimate, np.array([last.surrogate.glm.theta])))
    answers = yield from solution.parties.require(query, Sums)
    parts = [ClusterSums(*sums.arrays) for sums in answers.values()]
    clusters = round(sum(float(part.clusters[0]) for part in parts))
    factor = small_sample_factor(fit, state.rows, state.df_residual, clusters)
    root = last.surrogate.covariance_root(last.estimate)
    meat = np.zeros(())
    for part in parts:
        shifted = root.copy()
        shifted[0] += part.shift @ root
        meat = meat + shifted.T @ part.meat @ shifted
    return with_clusters(glm_fit(fit, solution, factor * root @ meat @ root.T), fit, clusters, root.shape[1])
