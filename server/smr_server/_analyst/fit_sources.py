"""Run the jobs that a fit needs before it can be signed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from smr_common.errors import SmrError
from smr_common.formula.tree import Expr
from smr_common.kinds.columns.task import ListColumns
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.models import model_of
from smr_common.kinds.moments.task import Moments
from smr_common.protocol.figures import Figures, FittedModel, JobSources
from smr_common.protocol.job import Task
from smr_common.protocol.resolution import Catalogues
from smr_server._analyst.session import Session
from smr_server._results.result import Result


@dataclass
class FederationSources(JobSources):
    """Its imports are late because most fits need nothing of it, and a fit's start-up counts."""

    session: Session
    sites: Sequence[str]  # None named means all.
    run: Callable[[Task], Result]  # At those sites.
    tell: Callable[[str], None]

    def columns(self) -> Catalogues:
        from smr_server._kinds.columns import SiteColumns

        listing = self.run(ListColumns())
        assert isinstance(listing, SiteColumns)
        return listing.columns

    def revision(self) -> int:
        return self.session.common_revision(self.sites, self.session.sites())

    def figures(self, task: Moments | DescribeColumns) -> Figures:
        from smr_server._analyst.figures import figures_of

        result = self.run(task)
        for caution in result.cautions() if isinstance(task, Moments) else ():
            self.warn(caution)
        return figures_of(task, result)

    def fitted(self, job: str) -> Expr:
        from smr_server._analyst.figures import figures_of

        _, signed, finished = self.session.peek(job)
        if finished is None:
            raise SmrError("job", f"Job {signed.id} has not ended. `smr-server show {signed.id} --wait` follows it.")
        try:
            fit, result = finished.model()
            result.check(fit)
        except SmrError as error:
            raise SmrError(error.code, f'fitted("{job}") needs a job with a sound fit. {error}') from None
        if model_of(fit).without_mean or fit.formula.groups:
            raise SmrError("job", f'fitted("{job}") needs a GLM: no other model has one mean for a row.')
        return FittedModel(fit, figures_of(fit, result)).mean()

    def warn(self, text: str) -> None:
        self.tell(text)
