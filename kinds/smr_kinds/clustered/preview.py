"""Round 1 of a clustered GLM, and what its sandwich would sum, for a site's operator to look at."""

from dataclasses import dataclass, replace

from smr_client.disclosure.policy import Policy
from smr_client.pipeline.pipeline import Pipeline
from smr_client.pipeline.step import Step
from smr_common.protocol.messages import Describe
from smr_kinds.clustered.site import ClusteredWork
from smr_kinds.glm import preview as glm


@dataclass(frozen=True)
class ClusteredPreview(glm.GlmPreview):
    clusters: int
    largest_cluster: int

    def text(self) -> str:
        size = len(self.terms)
        return (
            f"{super().text()}\n  Largest cluster: {self.largest_cluster:,} rows\n"
            f"After the last round it would send the count of {self.clusters:,} cluster(s), the means of the terms, "
            f"and the clusters' squared scores summed into one {size} by {size} matrix. No label is sent."
        )


def preview(pipeline: Pipeline, policy: Policy) -> ClusteredPreview:
    work = pipeline.work
    assert isinstance(work, ClusteredWork)
    pipeline.offline(0, Describe(), policy)
    pipeline.work = work.glm_work(Step(0, policy.rules, pipeline.party), work.task.theta)
    rounds = replace(glm.preview(pipeline, policy), model=work.task.describe())
    return ClusteredPreview(**vars(rounds), clusters=len(work.groups), largest_cluster=int(work.groups.rows.max()))
