"""What a formula leaves to the pooled data, taken for a preview from this site's rows alone."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from smr_client.design.frames import Model, frame_of
from smr_client.disclosure.policy import Policy
from smr_client.party import Party
from smr_client.pipeline import Pipeline
from smr_client.work.tables import Table
from smr_common.arrays import Floats
from smr_common.choices import JobKind
from smr_common.errors import SmrError
from smr_common.formula.tree import Expr, Formula
from smr_common.formula.values import plain
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.moments.task import Moments
from smr_common.limits import REVISION
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Describe, Plan, Query, Sums
from smr_common.protocol.resolution import Catalogues, FitRows
from smr_common.refusals import Code, Refusal
from smr_common.runtime.commands import say
from smr_common.statistics.moments import PowerSums


@dataclass(frozen=True)
class LocalSources:
    site: str
    table: Table
    policy: Policy
    tell: Callable[[str], None] = say

    def columns(self) -> Catalogues:
        self.policy.check_kinds([JobKind.COLUMNS])
        return {self.site: {name: self.table.kind(name) for name in self.policy.tellable(self.table.names())}}

    def revision(self) -> int:
        return REVISION

    def moments(self, degrees: Mapping[Expr, int], rows: FitRows) -> Sequence[PowerSums]:
        """Answer the job that would come first, so that its refusal shows too."""
        task = Moments(tuple(degrees), tuple(degrees.values()), *rows)
        pipeline = Pipeline(task, self.table, Party(self.site))
        pipeline.offline(0, Describe(), self.policy)
        totals, number = [np.zeros(length) for length in task.lengths], 0
        while not all(total.any() for total in totals):
            number += 1
            _, sums = pipeline.offline(number, Query(Plan((), (), 0), number), self.policy)
            assert isinstance(sums, Sums)
            totals = [total + part for total, part in zip(totals, sums.arrays, strict=True)]
        self.warn("Means and spreads here are this site's own. A fit takes them from all its sites, in a job before.")
        return [PowerSums(centre, tuple(powers)) for _, centre, *powers in (total.tolist() for total in totals)]

    def quantiles(
        self, variables: Sequence[Expr], where: Expr | None, probabilities: Sequence[float]
    ) -> Sequence[Mapping[float, float]]:
        self.warn("Knots here are this site's own quantiles. A fit takes them from all its sites, with `describe`.")
        found = (np.quantile(self._values(x, where), probabilities).tolist() for x in variables)
        return [dict(zip(probabilities, values, strict=True)) for values in found]

    def _values(self, x: Expr, where: Expr | None) -> Floats:
        fit = Fit(Formula(x, (), (), True, ()), where=where)
        self.policy.check_task(DescribeColumns((x,), where=where))
        frames = (frame_of(Model(fit, self.site), piece) for piece in self.table.pieces(fit.columns()))
        values = np.concatenate([plain(frame.response) for frame in frames])
        if not len(values):
            raise Refusal(Code.MIN_BLOCK_ROWS, detail="No row remains.")
        return values

    def fitted(self, job: str) -> Expr:
        raise SmrError(
            "formula", f'A preview is offline, so it cannot fetch the model of fitted("{job}"). Leave it out.'
        )

    def warn(self, text: str) -> None:
        self.tell(f"Warning: {text}")
