"""What a paper holds, in its order: the same for the page and for the Word file."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from string import ascii_lowercase

from smr_common.formula.naming import given_name
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Expr
from smr_common.kinds.describe.task import DescribeColumns
from smr_common.kinds.private_describe.task import PrivateDescribe
from smr_common.kinds.survival.task import Survival
from smr_common.protocol.fit import Fit
from smr_common.study.plan import Evaluation, PlannedMargins, StudyPlan
from smr_server._kinds.describe.result import Described
from smr_server._kinds.evaluate.result import Evaluated
from smr_server._kinds.margins.result import Standardised
from smr_server._kinds.survival.result import SurvivalCurves
from smr_server._results.model_fit import ModelFit
from smr_server._results.result import Result, WarnedResult
from smr_server._results.warning_codes import WarningCode
from smr_server._study.outcome import AnalysisOutcome, StudyRecord
from smr_server._study.paper import tables
from smr_server._study.paper.flow import flows
from smr_server._study.paper.methods import methods, model_name
from smr_server._study.paper.tables import Table
from smr_server._study.paper.wording import Terms, all_listed, label_of, name_of, outcome_of

_DESCRIBING = (DescribeColumns, PrivateDescribe)
_DUMMY = "DUMMY ROWS: these figures describe nobody. They only show what the study's paper will look like."
_SIMULATED = "SIMULATION: these figures come from local files. No real site approved or answered this study."


@dataclass(frozen=True)
class Section:
    """One analysis. Its number is also that of its tables and its figure."""

    number: int
    name: str
    subject: str
    state: str
    reason: str  # Why it has no result.
    tables: list[Table]
    warnings: list[str]
    approvals: list[str]
    result: Result | None  # With the dictionary's labels, for the plots.
    time_label: str


@dataclass(frozen=True)
class Paper:
    title: str
    purpose: str
    banner: str
    mark: str  # It ends each caption, so that a table that is copied out keeps it.
    facts: dict[str, str]
    methods: str
    flow: Table
    sections: list[Section]
    appendix: list[Table]


def paper_of(record: StudyRecord) -> Paper:
    study, plan, counts = record.study, record.study.plan, list(flows(record))
    names = sorted(record.outcomes, key=lambda name: not isinstance(plan.analyses[name].task, _DESCRIBING))
    numbers = {name: number for number, name in enumerate(names, 1)}
    facts = {"Study": plan.name, "Code": study.code, "Proposed by": study.proposer, "Sites": ", ".join(study.sites)}
    facts |= {"Pool": "All sites answer as one." * plan.pool, "People told apart by": plan.unit or ""}
    by_site = [tables.site_flow_table(counts)] if len({own.flow.site for own in counts} - {None}) > 1 else []
    return Paper(
        title=plan.title or plan.name,
        purpose=plan.purpose,
        banner=_DUMMY if record.is_dummy else _SIMULATED * record.is_simulated,
        mark=" (dummy rows)" if record.is_dummy else " (simulation)" * record.is_simulated,
        facts={name: text for name, text in facts.items() if text},
        methods=methods(record, numbers),
        flow=tables.flow_table(sorted(counts, key=lambda flow: numbers[flow.analysis])),
        sections=[_section(record, name, numbers) for name in names],
        appendix=[*by_site, tables.variables_table(plan)],
    )


def _section(record: StudyRecord, name: str, numbers: Mapping[str, int]) -> Section:
    plan, outcome, contrasts = record.study.plan, record.outcomes[name], record.contrasts(name)
    task, result, number = plan.analyses[name].task, outcome.result, numbers[name]
    subject, found = _subject(plan, name, numbers), []
    if isinstance(result, Described):
        result = _labelled(plan, result)
        found = [tables.table_one(result, subject)]
    elif isinstance(result, SurvivalCurves):
        found = [*tables.survival_tables(result, subject)]
    elif isinstance(result, Evaluated):
        found = [*tables.evaluation_tables(result, subject)]
    elif isinstance(result, Standardised) and isinstance(task, PlannedMargins):
        result = replace(result, factor=label_of(plan, task.factor))
        found = [*tables.margins_tables(result, subject)]
    elif isinstance(result, ModelFit) and isinstance(task, Fit):
        terms = Terms.of(plan, task, result)
        found = [*tables.model_tables(result := _with_labelled_effects(plan, result, terms), subject, terms)]
        if contrasts.found:
            found.insert(1, tables.contrast_table(result, contrasts.found))
        result = replace(result, coefficients=tuple(replace(c, term=terms.label(c.term)) for c in result.coefficients))
    letters = ["", *ascii_lowercase[1:]]
    return Section(
        number=number,
        name=name,
        subject=subject,
        state=outcome.state,
        reason=outcome.error.message if outcome.error else "",
        tables=[replace(own, caption=f"Table {number}{letters[n]}. {own.caption}") for n, own in enumerate(found)],
        warnings=[*outcome.warnings, *contrasts.warnings, *_warnings(outcome.result)],
        approvals=[*_approvals(outcome)],
        result=result,
        time_label=_time_label(plan, task) if isinstance(task, Survival) else "",
    )


def _subject(plan: StudyPlan, name: str, numbers: Mapping[str, int]) -> str:
    task = plan.analyses[name].task
    if isinstance(task, PlannedMargins):
        model = f"the model in Table {numbers[task.fit]}"
        return f"Standardised predictions of {model}, by {label_of(plan, task.factor)}{_among(task.where)}"
    if isinstance(task, Evaluation):
        return f"Performance of the model in Table {numbers[task.fit]}" + _among(task.where)
    if isinstance(task, Fit):
        model = "mixed " * bool(task.formula.groups) + model_name(task.family, task.link)
        outcome = outcome_of(plan, task.formula.response)
        return f"{model[0].upper()}{model[1:]} for {outcome}{_among(task.own_filter)}"
    if isinstance(task, Survival):
        groups = [label_of(plan, name_of(group)) for group in task.groups]
        by = f", by {all_listed(groups)}" if groups else ""
        if task.cause:
            return (
                f"Cumulative incidence of each cause of {label_of(plan, name_of(task.cause))}{by}{_among(task.where)}"
            )
        return f"Kaplan-Meier estimates of {outcome_of(plan, task.response)}{by}{_among(task.where)}"
    task = task.table if isinstance(task, PrivateDescribe) else task
    assert isinstance(task, DescribeColumns)
    by = f", by {label_of(plan, name_of(task.by))}" if task.by else ""
    return f"{'Weighted c' if task.weights else 'C'}haracteristics{by}{_among(task.where)}"


def _among(where: Expr | None) -> str:
    if where is None:
        return ""
    return f", in the subgroup {name}" if (name := given_name(where)) else f", where {spell(where)}"


def _labelled(plan: StudyPlan, result: Described) -> Described:
    columns = (replace(column, name=label_of(plan, column.name, with_unit=True)) for column in result.columns)
    return replace(result, columns=tuple(columns), by=result.by and label_of(plan, result.by))


def _with_labelled_effects(plan: StudyPlan, result: ModelFit, terms: Terms) -> ModelFit:
    subgroups = tuple(
        replace(
            own,
            factor=label_of(plan, own.factor),
            effects=tuple(replace(effect, term=terms.label(effect.term)) for effect in own.effects),
        )
        for own in result.subgroups or ()
    )
    by_site = tuple(replace(own, term=terms.label(own.term)) for own in result.meta_analysis or ())
    return replace(result, subgroups=subgroups, meta_analysis=by_site)


def _time_label(plan: StudyPlan, task: Survival) -> str:
    assert isinstance(task.response, Call)
    times = task.response.arguments[:-1]
    variable = plan.variables.get(name_of(times[-1])) if times else None
    return f"Time ({variable.measured_in})" if variable and variable.measured_in else "Time"


def _warnings(result: Result | None) -> list[str]:
    """Each site has its own warning of dropped rows. They share a paragraph."""
    if not (isinstance(result, WarnedResult) and result.warning_codes):
        return list(result.cautions()) if result else []
    pairs = list(zip(result.warning_codes, result.warnings, strict=True))
    dropped = " ".join(text for code, text in pairs if code == WarningCode.DROPPED_ROWS)
    return [text for code, text in pairs if code != WarningCode.DROPPED_ROWS] + [dropped] * bool(dropped)


def _approvals(outcome: AnalysisOutcome) -> Iterator[str]:
    for hold, cause in dict.fromkeys((each.hold, each.cause) for each in outcome.approved):
        sites = all_listed(each.site for each in outcome.approved if each.hold == hold)
        yield f"The simulated operators of {sites} approved this [{hold}]. It would wait because {cause}."
