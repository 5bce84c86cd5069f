"""The first rounds of the search for theta, for a site's operator to look at."""

from smr_client.disclosure.policy import Policy
from smr_client.pipeline.likelihood_preview import LikelihoodPreview, preview_sums
from smr_client.pipeline.pipeline import Pipeline
from smr_common.protocol.likelihood_sums import DERIVATIVES


def preview(pipeline: Pipeline, policy: Policy) -> LikelihoodPreview:
    afterwards = "The last round sends a GLM's representatives, which a preview with --theta shows."
    return preview_sums(pipeline, policy, DERIVATIVES, afterwards)
