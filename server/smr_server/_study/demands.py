"""What a plan's analyses ask of rows, going by how they use each variable."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from math import isfinite

from smr_common.choices import FamilyName, LinkName
from smr_common.errors import SmrError
from smr_common.formula.causes import cause_of
from smr_common.formula.conditions import COMPARISONS, day_of
from smr_common.formula.literals import constants, number, numbers
from smr_common.formula.naming import without_names
from smr_common.formula.parameters import bind, operands
from smr_common.formula.signatures import calls_of, columns_of
from smr_common.formula.tree import Call, Column, Expr, Function, Number, Text, call_of
from smr_common.formula.usage import unwrapped
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.private_describe.task import PrivateDescribe
from smr_common.kinds.survival.task import Survival
from smr_common.protocol.fit import Fit
from smr_common.study.plan import Evaluation, StudyPlan, VariableKind

F = Function
_ZERO, _ONE = Number(0.0), Number(1.0)
_COUNTS = (FamilyName.POISSON, FamilyName.QUASIPOISSON, FamilyName.NEGATIVE_BINOMIAL)
_POSITIVE = (FamilyName.GAMMA, FamilyName.INVERSE_GAUSSIAN)
_FACTORS = (F.FACTOR, F.AS_FACTOR, F.AS_CHARACTER, F.RELEVEL, F.RELEVEL_AT, F.INTERACTION, F.DROPLEVELS)
_LOGIC = (F.AND, F.OR, F.NOT, F.XOR)
_CONDITIONS = (*COMPARISONS, *_LOGIC, F.IN)
# A value that has few levels after these had as few before.
_KEEP_VALUES = (F.IDENTITY, F.PARENTHESES, F.ADD, F.SUBTRACT, F.MULTIPLY, F.DIVIDE, F.PMIN, F.PMAX, F.AS_NUMERIC)
_CURVES = (F.POLY, F.NS, F.BS, F.LOG, F.LOG2, F.LOG10, F.QLOGIS, F.QNORM)


@dataclass
class Use:
    """How the analyses use one variable."""

    is_binary: bool = False
    is_count: bool = False
    is_factor: bool = False  # It must have few values.
    is_smooth: bool = False  # It must have many.
    is_grouping: bool = False
    is_time: bool = False
    is_needed: bool = False  # It chooses or weighs rows, so none lacks it.
    is_tested_for_missing: bool = False
    points: set[float] = field(default_factory=set)  # Values that a condition looks for.
    cuts: set[float] = field(default_factory=set)  # Cut-offs, breaks and knots.
    compared: set[float] = field(default_factory=set)  # Those of them that are in a comparison.


@dataclass(frozen=True)
class RowSet:
    """The rows of one analysis. In those that pass `where`, each expression is finite and each rule holds."""

    where: Expr | None
    expressions: tuple[Expr, ...]
    rules: tuple[Expr, ...]


class Demands:
    def __init__(self, plan: StudyPlan) -> None:
        self.uses: dict[str, Use] = defaultdict(Use)
        self.row_sets: list[RowSet] = []
        self.classes: dict[Expr, None] = {}  # Conditions and factors, each of whose outcomes needs rows.
        self.grouped_responses: dict[Expr, None] = {}  # Of models with a random intercept.
        for name, variable in plan.variables.items():
            self.uses[name].is_grouping = variable.kind is VariableKind.GROUP or name == plan.unit
            self.uses[name].is_time = variable.kind is VariableKind.TIME
        for analysis in plan.analyses.values():
            match task := analysis.task:
                case Fit():
                    self._fit(task, task.own_filter)
                case Evaluation():
                    fit = plan.analyses[task.fit].task
                    assert isinstance(fit, Fit)
                    self._fit(fit, task.where or fit.own_filter)
                case Survival():
                    self._rows(task.where, [*task.model.expressions()], [*self._survival(without_names(task.response))])
                    self._factors(*task.groups)
                    if isinstance(task.response, Call) and isinstance(time := operands(task.response)[-2], Column):
                        self.uses[time.name].cuts.update(task.times)
                case DescribeColumns() | PrivateDescribe():
                    table = task.table if isinstance(task, PrivateDescribe) else task
                    weighed = [call_of(F.GREATER_EQUAL, without_names(table.weights), _ZERO)] if table.weights else []
                    self._rows(table.where, [*table.expressions()], [*weighed])
                    self._factors(*filter(None, [table.by]))

    def _fit(self, fit: Fit, where: Expr | None) -> None:
        formula, response = fit.formula, unwrapped(without_names(fit.formula.response))
        rules = [*self._response(fit, response)]
        if fit.baseline and isinstance(response, Call) and isinstance(time := operands(response)[-2], Column):
            self.uses[time.name].cuts.update(fit.baseline)
        if formula.groups:
            self.grouped_responses[response] = None
        self._factors(*formula.strata, *map(Column, fit.by))
        for grouping in filter(None, (*formula.groups, fit.cluster)):
            for name in columns_of(grouping):
                self.uses[name].is_grouping = True
        if fit.weights is not None:
            rules.append(call_of(F.GREATER_EQUAL, without_names(fit.weights), _ZERO))
            self.uses[name_of(fit.weights)].is_count |= fit.family is FamilyName.BINOMIAL
        for expr in filter(None, (fit.weights, *formula.offsets, *formula.strata)):
            self._need(expr)
        self._rows(where, [*fit.expressions()], rules)

    def _response(self, fit: Fit, response: Expr) -> Iterator[Expr]:
        """Note what the family needs of the response, and yield its rules."""
        use = self.uses[name_of(response)]
        if fit.formula.is_survival:
            yield from self._survival(response)
        elif isinstance(response, Call) and fit.has_trials:
            for name in columns_of(response):
                self.uses[name].is_count = True
            yield from (call_of(F.GREATER_EQUAL, part, _ZERO) for part in operands(response))
            yield call_of(F.GREATER, call_of(F.ADD, *operands(response)), _ZERO)
        elif fit.family.has_categories:
            self._factors(response)
        elif fit.family.is_binomial:
            self._event(response)
            if isinstance(response, Call) and response.function is F.DIVIDE:
                for name in columns_of(response):
                    self.uses[name].is_count = True
                yield call_of(F.LESS_EQUAL, response, _ONE)
        elif fit.family in _COUNTS:
            for name in self._plain_columns(response):
                self.uses[name].is_count = True
            yield call_of(F.GREATER_EQUAL, response, _ZERO)
        elif fit.family in _POSITIVE or fit.link is not LinkName.IDENTITY:
            use.is_smooth = True
            yield call_of(F.GREATER, response, _ZERO)

    def _survival(self, response: Expr) -> Iterator[Expr]:
        assert isinstance(response, Call)
        *times, event = operands(response)
        if cause_of(response):
            self._factors(event)
        else:
            self._event(unwrapped(event))
        for part in (*times, event) if cause_of(response) else (response,):
            self._need(part)
        for name in (name for time in times for name in self._plain_columns(time)):
            self.uses[name].is_time = True
        yield call_of(F.GREATER, times[-1], times[0] if len(times) > 1 else _ZERO)
        yield call_of(F.GREATER_EQUAL, times[0], _ZERO)

    def _event(self, expr: Expr) -> None:
        if isinstance(expr, Call) and expr.function in (F.SUBTRACT, *_FACTORS):  # As in 1 - censored.
            expr = operands(expr)[-1]
        self.uses[name_of(expr)].is_binary = True

    def _factors(self, *expressions: Expr) -> None:
        for expr in map(without_names, expressions):
            self.classes[expr] = None
            for name in self._plain_columns(expr):
                self.uses[name].is_factor = True

    def _plain_columns(self, expr: Expr) -> Iterator[str]:
        if isinstance(expr, Column):
            yield expr.name
        elif isinstance(expr, Call) and expr.function in (*_KEEP_VALUES, *_FACTORS):
            for part in operands(expr):
                yield from self._plain_columns(part)

    def _need(self, expr: Expr) -> None:
        for name in columns_of(expr):
            self.uses[name].is_needed = True

    def _rows(self, where: Expr | None, expressions: list[Expr], rules: list[Expr]) -> None:
        if where is not None:
            self._need(where := without_names(where))
        own = tuple(e for e in map(without_names, expressions) if not _asks_for_missing(e))
        self.row_sets.append(RowSet(where, own, tuple(rules)))
        for call in (call for expr in (*own, where) if expr for call in calls_of(expr)):
            with suppress(SmrError, ValueError):  # What was taken for a constant is none.
                self._call(call)
        for call in (call for expr in expressions for call in calls_of(expr) if call.function is F.IS_NA):
            self.uses[name_of(call.arguments[0])].is_tested_for_missing = True

    def _call(self, call: Call) -> None:
        function, parts = call.function, operands(call)
        use = self.uses[name_of(parts[0]) if parts else ""]
        if function in (*_CONDITIONS, F.CUT) and not _asks_for_missing(call):
            self.classes[call] = None
        use.is_smooth |= function in _CURVES
        if function in _LOGIC or function in (F.IFELSE, F.AS_LOGICAL):
            for part in parts[: 1 if function is F.IFELSE else None]:
                self.uses[name_of(part)].is_binary = True
        elif function in _FACTORS:
            self._factors(*parts)
            if function is F.FACTOR and "levels" in bind(call):
                use.points.update(float(level) for level in constants(bind(call)["levels"]))
            elif function is F.FACTOR and "labels" in bind(call):
                use.points.update(range(len(constants(bind(call)["labels"]))))
            elif function is F.RELEVEL:
                self.uses[next(columns_of(call), "")].points.add(float(constants(bind(call)["ref"])[0]))
        elif function is F.IN:
            use.points.update(float(value) for value in constants(call.arguments[1]))
        elif function in (F.CUT, F.NS, F.BS):
            listed = (bind(call).get(name) for name in ("breaks", "knots", "Boundary.knots"))
            use.cuts.update(filter(isfinite, (value for each in listed if each for value in numbers(each))))
        elif function in (*COMPARISONS, F.PMIN, F.PMAX) and len(parts) == 2:
            for one, other in (parts, parts[::-1]):
                if not any(columns_of(other)) and isfinite(value := _constant(other)):
                    own = self.uses[name_of(one)]
                    (own.points if function in (F.EQUAL, F.NOT_EQUAL) else own.cuts).add(value)
                    own.compared.update([value] * (function in COMPARISONS))


def name_of(expr: Expr) -> str:
    """Return the name of a bare column. Anything else is noted under the empty name, which no variable has."""
    return inner.name if isinstance(inner := unwrapped(expr), Column) else ""


def _asks_for_missing(expr: Expr) -> bool:
    inner = unwrapped(expr)
    if isinstance(inner, Call) and inner.function is F.NOT:
        return _asks_for_missing(inner.arguments[0])
    return isinstance(inner, Call) and inner.function is F.IS_NA


def _constant(expr: Expr) -> float:
    if isinstance(expr, Call) and expr.function is F.AS_DATE:
        expr = operands(expr)[0]
    if isinstance(expr, Text):
        return day_of(expr.value) if "-" in expr.value[1:] else float(expr.value)
    return number(expr)
