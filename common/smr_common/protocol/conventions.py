"""What the allow-list on expressions says of a whole job. It is decided from the job's text alone."""

from collections import Counter
from typing import NamedTuple

from smr_common.formula.conventions import unusual_part
from smr_common.formula.naming import without_names
from smr_common.formula.rewriting import sum_of
from smr_common.formula.signatures import nodes_of
from smr_common.formula.tree import Call, Expr, Number, Text
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.evaluate.task import EvaluateModel
from smr_common.kinds.moments.task import Moments
from smr_common.protocol.applied_model import AppliedModel
from smr_common.protocol.fit import Fit
from smr_common.protocol.imputation import unchecked_parts
from smr_common.protocol.job import Task


class Unusual(NamedTuple):
    expression: Expr  # The whole of it, which is what an operator approves.
    part: Expr  # The smallest that makes it unusual, to show to people.


def unusual_parts(task: Task) -> list[Unusual]:
    """Look at every expression that a site would evaluate. Only weights may be made of fitted()."""
    as_weights = Counter(filter(None, _weights_of(task)))
    found = (
        (expr, unusual_part(expr, as_weights=places <= as_weights[expr]))
        for expr, places in Counter([*task.expressions(), *_summed_offsets(task)]).items()
    )
    unusual = {expr: part for expr, part in found if part is not None}
    unchecked = (pair for pair in (unchecked_parts(task) if isinstance(task, Fit) else ()) if pair[0] not in unusual)
    return [Unusual(*pair) for pair in (*unusual.items(), *unchecked)]


def has_own_numbers(task: Task) -> bool:
    """Whether the analyst has put in a value, with which a refusal or a hold could answer a question."""
    calls = (node for expr in task.expressions() for node in nodes_of(without_names(expr)) if isinstance(node, Call))
    values = (
        each for call in calls for name, each in zip(call.names, call.arguments, strict=True) if name != ".package"
    )
    has_times = isinstance(task, Fit) and bool(task.baseline)
    return has_times or isinstance(task, EvaluateModel) or any(isinstance(each, Number | Text) for each in values)


def _summed_offsets(task: Task) -> list[Expr]:
    """A model adds its offsets up, so their sum must be conventional too."""
    fit = task.fit if isinstance(task, AppliedModel) else task
    return [sum_of(fit.formula.offsets)] if isinstance(fit, Fit) and len(fit.formula.offsets) > 1 else []


def _weights_of(task: Task) -> tuple[Expr | None, ...]:
    match task:
        case Fit() | DescribeColumns():
            return (task.weights,)
        case AppliedModel():
            return (task.fit.weights,)
        case Moments():  # Parts of the coming fit's weights can be among those, and only their missing rows count.
            return (task.weights, *task.required)
    return ()
