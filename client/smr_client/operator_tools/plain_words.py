"""A plan's analyses and variables, in words for a reader who is no statistician."""

from collections.abc import Iterable, Iterator
from datetime import date, timedelta
from typing import assert_never

from smr_client.operator_tools.quoting import names, quoted
from smr_client.operator_tools.written_out import spell_setting, written_out
from smr_common.choices import FamilyName, JobKind, LinkName
from smr_common.formula.naming import given_name
from smr_common.formula.parameters import operands
from smr_common.formula.rewriting import rewrite
from smr_common.formula.signatures import columns_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Column, Expr, Function, call_of
from smr_common.kinds.describe.task import DescribeColumns, name_of
from smr_common.kinds.private_describe.task import PrivateDescribe
from smr_common.kinds.survival.task import Survival
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task
from smr_common.runtime.display import listed
from smr_common.study.plan import Evaluation, PlanAnalysis, PlannedMargins, PlanVariable, StudyPlan, VariableKind

VARIABLE_KINDS = {
    VariableKind.NUMBER: "a number",
    VariableKind.FACTOR: "a category",
    VariableKind.BOOLEAN: "yes or no",
    VariableKind.DATE: "a date",
    VariableKind.TIME: "a length of time",
    VariableKind.GROUP: "an identifier",
}


def kind_of(task: Task | Evaluation) -> JobKind:
    if isinstance(task, PlannedMargins):
        return JobKind.MARGINS
    return JobKind.EVALUATE if isinstance(task, Evaluation) else task.kind


def analysis_words(analysis: PlanAnalysis) -> str:
    """Say what it finds out, and then from which rows and how."""
    task = analysis.task
    if isinstance(task, Evaluation):
        rows = _rows(task.where) if task.where else "the same rows as that model"
        if isinstance(task, PlannedMargins):
            aim = f"What the model of {quoted(task.fit)} predicts on average, if everyone had the same"
            return f"{aim} {quoted(task.factor)}, for each of its categories in turn (margins). It uses {rows}."
        return f"A check of how well the model of {quoted(task.fit)} predicts its outcome. It uses {rows}."
    assert isinstance(task, Fit | Survival | DescribeColumns | PrivateDescribe)  # A plan has no other.
    clauses = [f"uses {_rows(task.where)}", *(_fit_clauses(task) if isinstance(task, Fit) else ())]
    if isinstance(task, DescribeColumns) and task.weights:
        clauses.append(f"gives them again with each row weighted by {_mention(task.weights)}")
    clauses += [f"builds on the model of {names(analysis.needs)}"] * bool(analysis.needs)
    if privacy := task.privacy:
        clauses.append(f"adds random noise (epsilon {privacy.epsilon:g}, delta {privacy.delta:g})")
    contrasts = " The analyst then combines its estimates (contrasts), which asks nothing more of the site."
    return f"{_aim(task)}. It {listed(clauses)}.{contrasts * bool(analysis.contrasts)}"


def _aim(task: Fit | Survival | DescribeColumns | PrivateDescribe) -> str:
    match task:
        case PrivateDescribe():
            return _aim(task.table)
        case DescribeColumns():
            split = f", for each group of {_mention(task.by)}" if task.by else ""
            return f"A table of counts, averages and spreads that describes {_mentions(task.variables)}{split}"
        case Survival():
            split = f", for each group of {_mentions(task.groups)}" if task.groups else ""
            if task.cause:
                return f"Curves of competing risks, which show {_outcome(task.response)}, cause by cause{split}"
            return f"Survival curves, which show {_outcome(task.response)}{split}"
    formula = task.formula
    used = [formula.variables[index] for index in sorted({index for term in formula.terms for index in term})]
    model, outcome = _model(task)
    if not used:
        return f"{model} of {outcome}, with nothing to explain it"
    adjusted = ", each adjusted for the rest" * (len(used) > 1)
    crossed = ", and to combinations of them" * any(len(term) > 1 for term in formula.terms)
    return f"{model}, which relates {outcome} to {_mentions(used)}{adjusted}{crossed}"


def _model(fit: Fit) -> tuple[str, str]:
    """Return what the model is called, and what it explains."""
    outcome, family = _outcome(fit.formula.response), fit.family
    match family:
        case FamilyName.GAUSSIAN:
            return f"A {'linear ' * (fit.link is LinkName.IDENTITY)}regression", f"the average of {outcome}"
        case FamilyName.BINOMIAL | FamilyName.QUASIBINOMIAL:
            return (
                f"A {'logistic' if fit.link is LinkName.LOGIT else 'binomial'} regression",
                f"the chance of {outcome}",
            )
        case FamilyName.POISSON | FamilyName.QUASIPOISSON:
            return "A Poisson regression", f"the count or rate of {outcome}"
        case FamilyName.NEGATIVE_BINOMIAL:
            return "A negative binomial regression", f"the count or rate of {outcome}"
        case FamilyName.GAMMA:
            return "A gamma regression", f"the average amount of {outcome}"
        case FamilyName.INVERSE_GAUSSIAN:
            return "An inverse Gaussian regression", f"the average amount of {outcome}"
        case FamilyName.COX:
            return "A Cox regression", outcome
        case FamilyName.ORDINAL:
            return "An ordinal regression", f"the chance of a higher category of {outcome}"
        case FamilyName.MULTINOMIAL:
            return "A multinomial regression", f"the chance of each category of {outcome}"
    assert_never(family)


def _outcome(response: Expr) -> str:
    if not isinstance(response, Call) or response.function not in (Function.SURV, Function.CBIND):
        return _mention(response)
    parts = [*map(_mention, operands(response))]
    if response.function is Function.CBIND:
        return " as against ".join(parts)
    if len(parts) == 1:
        return f"how soon the time {parts[0]} ends"
    return f"how soon {parts[-1]} happens (timed {'by' if len(parts) == 2 else 'from'} {' to '.join(parts[:-1])})"


def _fit_clauses(fit: Fit) -> Iterator[str]:
    formula = fit.formula
    if formula.offsets:
        yield f"takes {_mentions(formula.offsets)} as a known part of the outcome (an offset)"
    if formula.strata:
        yield f"compares only rows that share {_mentions(formula.strata)}"
    if formula.groups:
        yield f"gives each group of {_mentions(formula.groups)} a baseline of its own (a mixed model)"
    if fit.weights:
        yield f"weights each row by {_mention(fit.weights)}"
    if fit.impute:
        yield f"fills in missing values {fit.impute} times from this site's own rows (multiple imputation)"
    if fit.penalty:
        yield "shrinks its estimates towards zero (a penalty), which the aggregator does"
    if fit.baseline:
        yield f"gives the absolute risk by the times {listed(f'{time:g}' for time in fit.baseline)} (a baseline hazard)"
    if fit.by_site:
        yield "is also fitted to this site's rows alone (or its pool's), which gives the analyst its own results"
    if fit.cluster:
        yield f"treats rows that share {_mention(fit.cluster)} as related (clusters)"


def _rows(where: Expr | None) -> str:
    return f"only the rows that meet {_mention(where)}" if where else "all usable rows"


def _mentions(expressions: Iterable[Expr]) -> str:
    return listed(map(_mention, expressions))


def _mention(expr: Expr) -> str:
    """A name that the plan made up comes with what it stands for."""
    if expr == call_of(Function.SITE):
        return "the site"
    expr = rewrite(expr, _as_column)
    real, short = written_out(expr), spell(expr)
    if isinstance(expr, Column) or real == short:
        return quoted(name_of(expr))
    return f"{quoted(given_name(expr) or short)} (that is, {quoted(real)})"


def _as_column(expr: Expr) -> Expr:
    """A factor of the dictionary is wrapped in its own name, to keep its levels in order."""
    name = given_name(expr)
    if name is not None and isinstance(expr, Call) and expr.arguments[0] == call_of(Function.FACTOR, Column(name)):
        return Column(name)
    return expr


def columns_by_analysis(plan: StudyPlan) -> dict[str, list[str]]:
    """Each also has the columns of the analyses that it builds on."""
    found: dict[str, list[str]] = {}
    for name in plan.order():
        task, needs = plan.analyses[name].task, plan.analyses[name].needs
        own = task.columns() if isinstance(task, Task) else columns_of(task.where) if task.where else ()
        found[name] = [*dict.fromkeys([*own, *(column for need in needs for column in found[need])])]
    return {name: found[name] for name in plan.analyses}


def range_words(variable: PlanVariable) -> str:
    if variable.range is None:
        return ""
    if variable.kind is VariableKind.DATE:
        return " to ".join(str(date(1970, 1, 1) + timedelta(days)) for days in variable.range)
    return " to ".join(map(spell_setting, variable.range))
