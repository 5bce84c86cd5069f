"""The paper as one HTML page, with each analysis's plots."""

from collections.abc import Iterator
from dataclasses import dataclass

from smr_server._kinds.describe.report import balance_html, histograms_html
from smr_server._kinds.describe.result import Described
from smr_server._kinds.evaluate.report import plots_html
from smr_server._kinds.evaluate.result import Evaluated
from smr_server._kinds.margins.report import margins_forests
from smr_server._kinds.margins.result import Standardised
from smr_server._kinds.survival.report import has_bands, plot_html
from smr_server._kinds.survival.result import SurvivalCurves
from smr_server._pages.forests import Forest, model_forests
from smr_server._pages.report import path_html, render
from smr_server._results.model_fit import ModelFit
from smr_server._study.paper.contents import Paper, Section
from smr_server._study.paper.wording import legible


@dataclass(frozen=True)
class _Figure:
    caption: str
    html: str = ""  # From a kind's own template, and so escaped.
    forest: Forest | None = None
    is_wide: bool = False


def page_html(paper: Paper) -> str:
    return legible(render(__package__, "paper.html", paper=paper, figures_of=lambda section: [*_figures(section)]))


def _figures(section: Section) -> Iterator[_Figure]:
    result, forests = section.result, list[Forest]()
    if isinstance(result, Described) and (html := histograms_html(result)):
        yield _Figure("Distributions", html)
    elif isinstance(result, Described) and (html := balance_html(result)):
        yield _Figure("Balance before and after weighting", html, is_wide=True)
    elif isinstance(result, SurvivalCurves):
        bands = f", with {100 * result.level:g}% intervals" * has_bands(result)
        html = plot_html(result, f"curves-{section.number}", section.time_label)
        yield _Figure(
            f"{'Cumulative incidence' if result.has_causes else 'Kaplan-Meier'} curves{bands}", html, is_wide=True
        )
    elif isinstance(result, Evaluated) and result.bins:
        yield _Figure("Observed against fitted", plots_html(result, "h3"))
    elif isinstance(result, Standardised):
        forests += margins_forests(result)
    elif isinstance(result, ModelFit) and (html := path_html(result, f"-{section.number}")):
        yield _Figure("The path of the penalty", html)
    elif isinstance(result, ModelFit):
        forests += model_forests(result)
    yield from (_Figure(forest.caption, forest=forest, is_wide=True) for forest in forests)
