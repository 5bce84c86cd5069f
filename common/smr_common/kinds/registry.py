"""The form of the answer to any question of any job.

A kind that is listed neither here nor in `models.py` can release nothing.
"""

from smr_common.kinds.budget import releases as budget
from smr_common.kinds.budget.task import ShowBudget
from smr_common.kinds.describe import releases as describe
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.evaluate import releases as evaluate
from smr_common.kinds.evaluate.task import EvaluateModel
from smr_common.kinds.margins import releases as margins
from smr_common.kinds.margins.task import Margins
from smr_common.kinds.models import model_of
from smr_common.kinds.moments import releases as moments
from smr_common.kinds.moments.task import Moments
from smr_common.kinds.noisy_glm import releases as noisy_glm
from smr_common.kinds.private_describe import releases as private_describe
from smr_common.kinds.private_describe.task import PrivateDescribe
from smr_common.kinds.survival import releases as survival
from smr_common.kinds.survival.task import Survival
from smr_common.protocol.declarations import Form
from smr_common.protocol.fit import Fit
from smr_common.protocol.imputed_sums import imputation_form
from smr_common.protocol.job import Task
from smr_common.protocol.messages import (
    Catalogue,
    Consent,
    Describe,
    Description,
    Planned,
    Propose,
    Query,
    Question,
    Sums,
    name_of,
)
from smr_common.protocol.privacy import LEVELS
from smr_common.protocol.wire.envelopes import rejected


def form_of(task: Task, question: Question) -> Form:
    found = _later_form(task, question) if isinstance(question, Planned) else _first_form(task, question)
    if found is None:
        raise rejected(f"an answer to {name_of(question)}, for which a {task.kind} job declares none")
    return found


def _first_form(task: Task, question: Propose | Describe) -> Form:
    if isinstance(question, Propose):
        return Form(Consent)
    if task.privacy:
        return noisy_glm.kinds_form(task.privacy)
    if not task.reads_rows:
        return Form(Sums, budget.BALANCE.sized()) if isinstance(task, ShowBudget) else Form(Catalogue)
    return Form(Description, width=len(task.formula.variables) if isinstance(task, Fit) else None)


def _later_form(task: Task, question: Planned) -> Form | None:
    match task, question:
        case _, Query(subject=subject) if task.privacy and subject == LEVELS:
            return Form(Sums, noisy_glm.LABELS.sized())
        case Fit() as fit, _:
            return imputation_form(fit, question) or model_of(fit).forms()(fit, question)
        case DescribeColumns() as table, Query():
            return describe.form(table)
        case EvaluateModel() as model, Query():
            return evaluate.form(model)
        case Margins() as standardised, Query():
            return margins.form(standardised)
        case Moments() as powers, Query():
            return moments.form(powers)
        case PrivateDescribe() as private, Query() as query:
            return private_describe.form(private, query)
        case Survival() as curves, Query() as query:
            return survival.form(curves, query)
    return None
