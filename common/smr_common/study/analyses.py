"""Read one of a plan's `analyses` as the task that its command would make."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, TypeVar, get_args, get_origin

from smr_common.choices import FamilyName, LinkName, Method, PartitionName
from smr_common.errors import SmrError
from smr_common.formula.causes import cause_of
from smr_common.formula.columns import ColumnKind
from smr_common.formula.parameters import bind, operands
from smr_common.formula.parser import parse_formula
from smr_common.formula.rewriting import map_formula
from smr_common.formula.signatures import calls_of, require_constants
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Column, Expr, Formula, Function, Text, call_of
from smr_common.kinds.describe.task import read_variables
from smr_common.kinds.margins.task import MARGINS_REVISION
from smr_common.kinds.private_describe.task import DescribeOptions
from smr_common.kinds.survival.task import SurvivalOptions, survival_of
from smr_common.option_fields import Option, Options, converted, options_of
from smr_common.protocol.fit import Fit
from smr_common.protocol.fit_options import FitOptions
from smr_common.protocol.further_fits import subgroup_fits
from smr_common.protocol.job import Task
from smr_common.protocol.options import fit_of
from smr_common.study.contrasts import read_contrasts
from smr_common.study.document import Node, Reported, mistake, nearest
from smr_common.study.names import Names
from smr_common.study.plan import Evaluation, PlanAnalysis, PlannedMargins, VariableKind

_FACTOR = Option(str, "NAME", "The factor of the fit whose levels are compared.", str, MARGINS_REVISION)
COMMANDS: dict[str, dict[str, Option]] = {
    "fit": options_of(FitOptions),
    "describe": options_of(DescribeOptions),
    "survival": options_of(SurvivalOptions),
    "evaluate": {"where": options_of(FitOptions)["where"]},
    "margins": {"factor": _FACTOR, "where": options_of(FitOptions)["where"]},
}
CHOICES: dict[str, list[str]] = {
    "family": list(FamilyName),
    "link": list(LinkName),
    "method": list(Method),
    "partition": list(PartitionName),
}
_Options = TypeVar("_Options", bound=Options)


def read_analysis(name: str, node: Node, names: Names) -> PlanAnalysis:
    """Raise `Reported` if it has a mistake, once all of them are in the list."""
    place = f"Analysis `{name}`"
    keys = node.value if isinstance(node.value, dict) else {}
    commands = [key for key in keys if key in COMMANDS]
    if len(commands) != 1:
        names.mistakes.mapping(
            node, place, [*COMMANDS, "contrasts", *(key for own in COMMANDS.values() for key in own)]
        )
        raise mistake(f"give exactly one of {', '.join(COMMANDS)}, as in {{fit: y ~ x}}.")
    (command,) = commands
    given = names.mistakes.mapping(node, place, [command, *COMMANDS[command], *["contrasts"] * (command == "fit")])
    is_sound = len(given) == len(keys)
    contrasts = read_contrasts(given.pop("contrasts", None), place, names.mistakes)
    reader = _Reader(names, place, given.pop(command), given, is_sound)
    reader.read_options(command)
    with names.mistakes.at(reader.subject, place):
        of_rows = {"fit": reader.fit, "describe": reader.describe, "survival": reader.survival}
        task = (of_rows | {"evaluate": reader.evaluation, "margins": reader.margins})[command]()
        return PlanAnalysis(name, task, _needs(task), contrasts)
    raise Reported


def with_subgroups(analysis: PlanAnalysis) -> list[PlanAnalysis]:
    """Return it, and then an analysis for each factor of its `subgroups`, which a site reviews as any other."""
    fits = subgroup_fits(analysis.task) if isinstance(analysis.task, Fit) else []
    names = tuple(analysis.name + ".by." + re.sub(r"[^\w.-]+", "_", each.name).strip("_")[:40] for each in fits)
    further = (PlanAnalysis(name, each.fit, analysis.needs) for name, each in zip(names, fits, strict=True))
    return [replace(analysis, subgroups=names), *further]


def _needs(task: Task | Evaluation) -> tuple[str, ...]:
    if isinstance(task, Evaluation):
        return (task.fit,)
    calls = (call for expr in task.expressions() for call in calls_of(expr))
    jobs = (bind(call)["job"] for call in calls if call.function is Function.FITTED)
    return tuple(dict.fromkeys(job.value for job in jobs if isinstance(job, Text)))


def _python_value(node: Node, given_as: Any, key: str) -> Any:
    """Return a value as a Python user would pass it to an option of this type."""
    choices = get_args(given_as) if get_origin(given_as) not in (list, dict, None) else (given_as,)
    if not isinstance(node.value, str):
        inner = next((get_args(each)[-1] for each in choices if get_origin(each) is type(node.value)), str)
        if isinstance(node.value, dict):
            return {name: _python_value(each, inner, key) for name, each in node.value.items()}
        return [_python_value(each, inner, key) for each in node.value]
    if bool in choices and node.truth is not None:
        return node.truth
    return node.number if {int, float} & set(choices) and node.number is not None else node.text(f"`{key}`")


@dataclass
class _Reader:
    names: Names
    place: str
    subject: Node  # The formula, the columns or the fit.
    given: dict[str, Node]
    is_sound: bool

    def read_options(self, command: str) -> None:
        self._values: dict[str, Any] = {}
        for key, node in self.given.items():
            with self.names.mistakes.at(node, self.place):
                self._values[key] = self._option(key, node, COMMANDS[command][key], command)
        self.is_sound &= len(self._values) == len(self.given)

    def _option(self, key: str, node: Node, option: Option, command: str) -> Any:
        names = self.names
        if key == "where":
            return names.condition(names.parsed(node, "`where`"), node, self.place)
        if key == "weights":
            return self._number(names.expanded(names.parsed(node, "`weights`"), node, self.place), "weights")
        typed = converted(_python_value(node, option.given_as, key), option.given_as, key)
        if key == "subgroups":
            texts = [typed] if isinstance(typed, str) else typed
            found = (e for text in texts for e in ((Column(text),) if text in names.declared else option.read(text)))
            return tuple(dict.fromkeys(names.ordered(names.expanded(expr, node, self.place)) for expr in found))
        try:
            value = option.read(typed)
        except SmrError:
            if key not in CHOICES:
                raise
            raise mistake(f"unknown {key} `{typed}`. {nearest(typed, CHOICES[key])}") from None
        if key == "by" and command == "describe":
            return names.ordered(names.expanded(value, node, self.place))
        if key in ("by", "complete", "cluster"):
            for expr in [value] if key == "cluster" else [Column(name.strip("`")) for name in value]:
                if names.expanded(expr, node, self.place) != expr:
                    raise mistake(f"`{key}` takes variables of the dictionary, and `{spell(expr)}` is derived.")
        return value

    def _options(self, kind: type[_Options]) -> _Options:
        if not self.is_sound:
            raise Reported
        return kind(**self._values, given=frozenset(self._values))

    def _number(self, expr: Expr, what: str) -> Expr:
        if self.names.kind(expr) in (ColumnKind.TEXT, ColumnKind.DATE):
            raise mistake(f"`{spell(expr)}` is no number, so it cannot serve as {what}.")
        return expr

    def _all_expanded(self, expressions: Collection[Expr]) -> dict[Expr, Expr]:
        found, node = {}, self.subject
        for expr in expressions:
            with self.names.mistakes.at(node, self.place):
                whole = self.names.expanded(expr, node, self.place)
                if self.names.kind(whole) is ColumnKind.DATE:
                    raise mistake(f"`{spell(expr)}` is a date. Use year() or month() of it, or subtract another date.")
                found[expr] = whole
        if len(found) < len(set(expressions)):
            raise Reported
        return found

    def _formula(self, parsed: Formula) -> Formula:
        formula, ordered = map_formula(parsed, self._all_expanded(parsed.expressions()).__getitem__), self.names.ordered
        for offset in formula.offsets:
            self._number(offset, "an offset")
        return replace(formula, response=ordered(formula.response), variables=tuple(map(ordered, formula.variables)))

    def _dot(self) -> list[str]:
        variables = self.names.variables.values()
        return [each.name for each in variables if each.kind not in (VariableKind.DATE, VariableKind.GROUP)]

    def fit(self) -> Fit:
        text = self.subject.text("`fit`")
        formula = self._formula(parse_formula(text, self._dot))
        fit = fit_of(text, self._options(FitOptions), self._dot, lambda _: formula)
        name, levels = spell(formula.response), self.names.levels(formula.response)
        if self.names.kind(formula.response) is ColumnKind.TEXT and not fit.family.has_categories:
            if not fit.family.is_binomial:
                raise mistake(f"`{name}` is a factor. Give the family binomial, ordinal or multinomial.")
            if len(levels) > 2 and fit.where is None:
                raise mistake(f'`{name}` has {len(levels)} levels. Choose the event, as in I({name} == "LEVEL").')
        return fit

    def describe(self) -> Task:
        variables: dict[Expr, None] = {}
        for item in self.subject.items():
            with self.names.mistakes.at(item, self.place):
                text = item.text("`describe`")
                typed = (Column(text),) if text in self.names.declared else read_variables(text)
                expanded = [self.names.expanded(expr, item, self.place) for expr in typed]
                variables |= dict.fromkeys(map(self.names.ordered, expanded))
                continue
            self.is_sound = False
        return self._options(DescribeOptions).task(tuple(variables))

    def survival(self) -> Task:
        text = self.subject.text("`survival`")
        parsed = parse_formula(text)
        response, *others = parsed.expressions()
        cause = cause_of(response)  # Such a Surv() has no value of its own.
        parts = operands(response) if cause and isinstance(response, Call) else (response,)
        expanded = self._all_expanded([*parts, *others])
        task = survival_of(text, self._options(SurvivalOptions))
        *times, last = (expanded[part] for part in parts)
        if cause:
            last = call_of(Function.SURV, *(self._number(time, "a time") for time in times), self.names.ordered(last))
        task = replace(task, response=last, groups=tuple(self.names.ordered(expanded[group]) for group in task.groups))
        for expr in task.expressions():
            require_constants(expr)
        return task

    def margins(self) -> PlannedMargins:
        fit, where = self._fit_and_filter("margins")
        if "factor" not in self._values:
            raise mistake(f"say whose levels to compare, as in {{margins: {fit}, factor: arm}}.")
        return PlannedMargins(fit, where, self._values["factor"])

    def evaluation(self) -> Evaluation:
        return Evaluation(*self._fit_and_filter("evaluate"))

    def _fit_and_filter(self, command: str) -> tuple[str, Expr | None]:
        if not self.is_sound:
            raise Reported
        if where := self._values.get("where"):
            require_constants(where)
        return self.subject.text(f"`{command}`"), where
