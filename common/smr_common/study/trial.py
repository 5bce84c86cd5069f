"""Evaluate a plan's expressions without a site, by the code that sites use. No other job has answered yet."""

from collections.abc import Callable

import numpy as np

from smr_common.arrays import Bools
from smr_common.formula.bases import lacks_constants
from smr_common.formula.columns import ColumnKind
from smr_common.formula.evaluation import Evaluator
from smr_common.formula.labels import is_number_label
from smr_common.formula.parameters import operands
from smr_common.formula.rewriting import rewrite
from smr_common.formula.tree import Call, Expr, Function, Number
from smr_common.formula.values import Coding, Factor, Numbers, Values
from smr_common.protocol.pooled_constants import with_stand_ins
from smr_common.study.plan import PlanVariable, VariableKind

_KINDS = {VariableKind.BOOLEAN: ColumnKind.BOOLEAN, VariableKind.DATE: ColumnKind.DATE}


def column_of(variable: PlanVariable, data: np.ndarray) -> Values:
    """A factor's data are the places of its levels. One whose levels are all numbers is a site's column of numbers."""
    if variable.kind is VariableKind.FACTOR:
        labels = variable.levels or ("a", "b")
        numbers = {label: float(label) for label in labels} if all(map(is_number_label, labels)) else None
        return Factor(data.astype(np.int64), labels, coding=Coding(numbers))
    return Numbers(data.astype(np.float64), _KINDS.get(variable.kind, ColumnKind.NUMBER))


def try_out(expr: Expr, column: Callable[[str], Values], rows: int) -> tuple[Values, Bools | None]:
    """Return what `Evaluator.evaluate` does, with stand-ins for means, knots and fitted()."""
    site = Factor(np.zeros(rows, dtype=np.int8), ("site",))
    return Evaluator(column, rows, site).evaluate(rewrite(expr, _standing_in))


def _standing_in(expr: Expr) -> Expr:
    if not (isinstance(expr, Call) and lacks_constants(expr)):
        return expr
    if expr.function is Function.FITTED:
        return Number(0.5)
    if expr.function in (Function.NS, Function.BS):
        return Call(Function.POLY, operands(expr), ("",))
    return with_stand_ins(expr)
