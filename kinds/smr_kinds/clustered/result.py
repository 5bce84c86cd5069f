"""A GLM whose standard errors may allow for clusters."""

from dataclasses import dataclass

from smr_common.runtime.documents import only_when_set
from smr_server._results.model_fit import ModelFit


@dataclass(frozen=True, kw_only=True)
class ClusteredFit(ModelFit):
    cluster: str | None = only_when_set()
    clusters: int | None = only_when_set()

    def model_lines(self) -> list[str]:
        lines = [f"They allow for {self.clusters:,} clusters of {self.cluster}, within sites."] if self.cluster else []
        return [
            new for line in super().model_lines() for new in (line, *lines * line.startswith("Standard errors are rob"))
        ]


RESULT = ClusteredFit
