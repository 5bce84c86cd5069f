"""A mixed model's first rounds, for a site's operator to look at."""

from smr_client.disclosure.policy import Policy
from smr_client.pipeline.likelihood_preview import LikelihoodPreview, preview_sums
from smr_client.pipeline.pipeline import Pipeline
from smr_kinds.mixed.site import MixedWork


def preview(pipeline: Pipeline, policy: Policy) -> LikelihoodPreview:
    assert isinstance(pipeline.work, MixedWork)
    return preview_sums(pipeline, policy, pipeline.work.subject, "No group's label or own sum is sent.")
