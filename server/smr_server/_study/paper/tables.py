"""The paper's tables, as text for people to read."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from smr_common.study.plan import StudyPlan
from smr_server._kinds.describe.result import Described
from smr_server._kinds.describe.table_one import WITHHELD, footnotes, header, lines
from smr_server._kinds.evaluate.report import PARTY_NOTE
from smr_server._kinds.evaluate.result import Evaluated
from smr_server._kinds.margins.result import Standardised
from smr_server._kinds.noisy_glm.result import NoisyFit
from smr_server._kinds.survival.result import SurvivalCurves
from smr_server._outputs.contrast import Contrast
from smr_server._results.effects import INDENT, with_interval
from smr_server._results.flow import HEADER, flow_notes
from smr_server._results.model_fit import ModelFit, rows_of_tests
from smr_server._results.numbers import number, p_value
from smr_server._study.paper.flow import AnalysisFlow
from smr_server._study.paper.wording import Terms, definitions

_MOST_COLUMNS = 7  # Beside the first. More do not fit on paper.


@dataclass(frozen=True)
class Table:
    caption: str
    rows: list[list[str]]  # The header first.
    notes: Sequence[str] = ()
    indented: Sequence[int] = ()  # Places in `rows`.
    texts: int = 1  # So many columns have words, and the others numbers.

    def parts(self) -> list[list[list[str]]]:
        """Return the rows, cut into several tables if they are too wide. Each has the first column."""
        starts = range(1, len(self.rows[0]), _MOST_COLUMNS)
        return [[[row[0], *row[start : start + _MOST_COLUMNS]] for row in self.rows] for start in starts]


def flow_table(flows: Sequence[AnalysisFlow]) -> Table:
    rows = [[own.analysis, own.filter or "none", *_counts(own)] for own in flows if own.flow.site is None]
    notes = flow_notes([own.flow for own in flows])
    return Table("Rows in each analysis", [["Analysis", "Filter", *HEADER], *rows], notes, texts=2)


def site_flow_table(flows: Sequence[AnalysisFlow]) -> Table:
    rows = [["Analysis", "Site or pool", *HEADER]]
    rows += [[own.analysis, own.flow.site, *_counts(own)] for own in flows if own.flow.site]
    return Table("Rows in each analysis, by site", rows, ["The columns are those of the flow of rows."], texts=2)


def _counts(own: AnalysisFlow) -> list[str]:
    return own.flow.cells() if own.state == "done" else [*own.flow.cells()[:-1], own.state]


def variables_table(plan: StudyPlan) -> Table:
    rows = [["Variable", "Kind", "Label", "Measured in", "Definition"]]
    for own in plan.variables.values():
        rows.append([own.name, own.kind.value, own.label, own.measured_in, "; ".join(own.levels)])
    rows += [[name, "derived", "", "", text] for name, text in definitions(plan).items()]
    notes = ["A factor's definition is the plan's list of its levels. Subgroups are among the derived variables."]
    return Table("Variables of the plan", rows, notes, texts=len(rows[0]))


def table_one(result: Described, caption: str) -> Table:
    shown = lines(result)
    notes = ["Percentages are of the rows that have a value. Means and standard deviations are not exact."]
    if any(WITHHELD in cell for line in shown for cell in line.cells):
        notes.append("A figure is withheld if too few people stand behind it, or one person dominates it.")
    return Table(
        caption,
        [header(result), *([line.label, *line.cells] for line in shown)],
        [_joined([*notes, *footnotes(result, shown)])],
        [place for place, line in enumerate(shown, 1) if line.indented],
    )


def survival_tables(result: SurvivalCurves, caption: str) -> Iterator[Table]:
    yield Table(caption, result.point_rows(), [result.formula, _joined(result.head_lines())])
    if result.has_causes:
        yield Table("Events of each cause", result.group_rows(), [_joined(result.foot_lines())])
        return
    notes = ["Expected events are those of the log-rank test. NA is not reached, or too blurred to tell."]
    yield Table("Events and median times", result.group_rows(), [*notes, _joined(result.foot_lines())])


def evaluation_tables(result: Evaluated, caption: str) -> Iterator[Table]:
    notes = [result.formula, _joined([*result.model_lines(), *[PARTY_NOTE] * bool(result.bins), result.closing_line()])]
    yield Table(caption, result.party_rows(), notes)
    if result.bins:
        yield Table("Bins of the fitted value", result.bin_rows(), ["Sites rounded the sums in each bin."])
    if result.thresholds:
        notes = ["A row with at least that fitted value is taken for an event. PPV and NPV are the predictive values."]
        yield Table("Thresholds of the fitted value", result.threshold_rows(), notes)


def model_tables(result: ModelFit, caption: str, terms: Terms) -> Iterator[Table]:
    references = terms.references(row.term for row in result.coefficients)
    model = [*[f"Reference levels: {'; '.join(references)}"] * bool(references), *result.model_lines()]
    notes = [result.formula, _joined(model), _joined(result.statistic_lines())]
    yield Table(caption, _estimate_rows(result, terms), notes)
    if result.wald_tests:
        tests = [replace(test, term=terms.label(test.term)) for test in result.wald_tests]
        notes = ["p is from the F distribution, at chi-squared over Df."] * (result.distribution == "t")
        yield Table("Wald tests of the terms with several coefficients", rows_of_tests("Term", tests), notes)
    yield from (Table(title, rows) for title, rows in result.further_tables().items())
    for title, rows in result.effect_tables().items():
        indented = [place for place, row in enumerate(rows) if row[0].startswith(INDENT)]
        yield Table(title, [[row[0].removeprefix(INDENT), *row[1:]] for row in rows], indented=indented)


def margins_tables(result: Standardised, caption: str) -> Iterator[Table]:
    means, *others = result.parts()
    notes = [result.formula, _joined([*result.model_lines(), result.closing_line()])]
    yield Table(caption, result.part_rows(means), notes)
    yield from (Table(f"Standardised {name}s", result.part_rows(name)) for name in others)


def _estimate_rows(result: ModelFit, terms: Terms) -> list[list[str]]:
    """The interval is the ratio's, where there is one. An intercept has no ratio."""
    if result.penalty is not None:
        header, *plain = result.coefficient_rows()
        return [header, *([terms.label(term), *cells] for term, *cells in plain)]
    ratio = [result.ratio.capitalize()] if result.ratio else []
    rows = [["Term", "Estimate", "Std. error", *ratio, f"{100 * result.level:g}% CI", "p"]]
    for row in result.coefficients:
        if not result.ratio:
            effect = [with_interval(row.estimate, row.conf_low, row.conf_high)[1]]
        elif row.term.endswith("(Intercept)"):
            effect = ["", ""]
        else:
            effect = [*with_interval(row.ratio, row.ratio_low, row.ratio_high)]
        rows.append([terms.label(row.term), number(row.estimate), number(row.std_error), *effect, p_value(row.p_value)])
    if isinstance(result, NoisyFit):
        return [[*row, own[-1]] for row, own in zip(rows, result.coefficient_rows(), strict=True)]
    return result.with_missing_information(rows)


def contrast_table(result: ModelFit, contrasts: Mapping[str, Contrast]) -> Table:
    """One with an intercept or a threshold has no ratio, so each has its estimate's interval too."""
    interval = f"{100 * result.level:g}% CI"
    ratio = [result.ratio.capitalize(), interval] if result.ratio else []
    rows = [["Contrast", "Estimate", "Std. error", interval, *ratio, "p"]]
    for name, own in contrasts.items():
        cells = [name, number(own.estimate), number(own.std_error)]
        cells.append(with_interval(own.estimate, own.conf_low, own.conf_high)[1])
        effect = [""] * len(ratio)
        if own.ratio_name and not any(weight and term.endswith("(Intercept)") for term, weight in own.weights.items()):
            effect = [*with_interval(own.ratio, own.ratio_low, own.ratio_high)]
        rows.append([*cells, *effect, p_value(own.p_value)])
    return Table("Contrasts of the coefficients", rows, [f"{name} = {own.term}" for name, own in contrasts.items()])


def _joined(sentences: Sequence[str]) -> str:
    return " ".join(sentence.removesuffix(".") + "." for sentence in sentences)
