"""The jobs that one of a study's analyses takes. No I/O.

An analysis ends in one job. Before it may come others that fetch its means and knots, and it may use the fits of other
analyses. With `by_site`, the same task then goes to each party alone. `last_task` works all of them out from the plan
and the figures of the earlier ones. The analyst's end calls it to make the jobs, a site's review to try them, and
`place_of` to check a job that claims to be one of them.

Invariants of `place_of`:
- The job's task is, to the last bit, what follows from the plan and its figures.
- Each of those figures is signed by the aggregator, and is that of a job which the caller knows to have had that very
  place in the study.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from smr_common.generated import study_pb2 as pb
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.moments.task import Moments
from smr_common.limits import REVISION
from smr_common.protocol.figures import Figures, FittedModel, JobSources
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Job, Task
from smr_common.protocol.resolution import fitted_writer, with_constants, with_fitted
from smr_common.protocol.wire.envelopes import Envelope, parse, rejected, seal, unseal
from smr_common.protocol.wire.jobs import task_digest
from smr_common.protocol.wire.tasks import decode_fields, encode_fields
from smr_common.study.plan import Evaluation, PlannedMargins
from smr_common.study.proposal import Study

Fetch = Callable[[Moments | DescribeColumns], Figures]


class Place(NamedTuple):
    analysis: str
    step: int
    is_last: bool
    task: Task


@dataclass
class _Sources(JobSources):
    fetch: Fetch

    def figures(self, task: Moments | DescribeColumns) -> Figures:
        return self.fetch(task)

    def revision(self) -> int:
        return REVISION

    def warn(self, text: str) -> None:
        """Only a peer of an earlier revision gives cause, and none has studies."""


def last_task(study: Study, analysis: str, models: Mapping[str, FittedModel], fetch: Fetch) -> Task:
    """`models` has the analyses that this one uses. `fetch` is given each job that must come first."""
    task = study.plan.analyses[analysis].task
    if isinstance(task, PlannedMargins):
        return models[task.fit].margins(study.sites, task.where, task.factor)
    if isinstance(task, Evaluation):
        return models[task.fit].evaluation(study.sites, task.where)
    if isinstance(task, DescribeColumns):
        return task.changed(fitted_writer(lambda name: models[name].mean()))
    if not isinstance(task, Fit):
        return task
    return with_constants(with_fitted(task.alone, lambda name: models[name].mean()), _Sources(fetch))


def sign_figures(figures: Figures, key: Ed25519PrivateKey) -> Envelope:
    encode_fields(figures, message := pb.Figures())
    return seal(message, key)


def open_figures(data: bytes, aggregator_key: bytes) -> Figures:
    return decode_fields(Figures, unseal(parse(Envelope, data), pb.Figures, aggregator_key))


class _Unanswered(Exception):
    def __init__(self, task: Task) -> None:
        self.task = task


def place_of(job: Job, study: Study, aggregator_key: bytes, answered: Callable[[str], Place | None]) -> Place:
    """Raise `SmrError` unless the study needs this job. `answered` gives the place of an earlier job, by its id."""
    claim = job.study
    if claim is None or claim.study != study.id or claim.analysis not in study.plan.analyses:
        raise rejected("the plan has no such analysis")
    planned = study.plan.analyses[claim.analysis].task
    is_apart = isinstance(planned, Fit) and planned.by_site and set(job.sites) < set(study.sites)
    if tuple(sorted(job.sites)) != study.sites and not is_apart:
        raise rejected("its sites are not the study's")
    needs = study.plan.analyses[claim.analysis].needs
    given = [open_figures(data, aggregator_key) for data in claim.figures]
    models: dict[str, FittedModel] = {}
    for need, figures in zip(needs, given, strict=False):
        if (earlier := answered(figures.job)) and earlier.analysis == need and earlier.is_last:
            assert isinstance(earlier.task, Fit)  # The plan was checked for that.
            models[need] = FittedModel(earlier.task, figures)
    if len(models) < len(needs):
        raise rejected("its coefficients are not those of the study's own fit")
    unused = given[len(needs) :]
    step = len(unused)

    def fetch(task: Task) -> Figures:
        if not unused:
            raise _Unanswered(task)
        earlier = answered(unused[0].job)
        if not (earlier and earlier.analysis == claim.analysis and task_digest(earlier.task) == task_digest(task)):
            raise rejected("its means or knots are not those of the study's own job")
        return unused.pop(0)

    try:
        place = Place(claim.analysis, step, True, last_task(study, claim.analysis, models, fetch))
    except _Unanswered as unanswered:
        place = Place(claim.analysis, step, False, unanswered.task)
    except (ValueError, IndexError, ArithmeticError):
        raise rejected("its figures do not have the form that the plan needs") from None
    if unused or task_digest(place.task) != task_digest(job.task.as_planned()):
        raise rejected(f"it is not what the plan's analysis `{claim.analysis}` needs")
    if is_apart and not place.is_last:
        raise rejected("its sites are not the study's")
    return place._replace(step=step + 1, is_last=False) if is_apart else place
