"""The paper as one HTML page, with each analysis's plots."""

from dataclasses import dataclass, replace

from smr_server._kinds.describe.report import histograms_html
from smr_server._kinds.describe.result import Described
from smr_server._kinds.evaluate.report import plots_html
from smr_server._kinds.evaluate.result import Evaluated
from smr_server._kinds.survival.report import has_bands, plot_html
from smr_server._kinds.survival.result import SurvivalCurves
from smr_server._pages import charts
from smr_server._pages.report import render
from smr_server._results.model_fit import ModelFit
from smr_server._study.paper.contents import Paper, Section
from smr_server._study.paper.wording import legible


@dataclass(frozen=True)
class _Figure:
    caption: str
    html: str = ""  # From a kind's own template, and so escaped.
    forest: charts.Forest | None = None
    is_wide: bool = False


def page_html(paper: Paper) -> str:
    return legible(render(__package__, "paper.html", paper=paper, figure_of=_figure))


def _figure(section: Section) -> _Figure | None:
    result = section.result
    if isinstance(result, Described) and (html := histograms_html(result)):
        return _Figure("Distributions", html)
    if isinstance(result, SurvivalCurves):
        bands = f", with {100 * result.level:g}% intervals" * has_bands(result)
        html = plot_html(result, f"curves-{section.number}", section.time_label)
        return _Figure(f"Kaplan-Meier curves{bands}", html, is_wide=True)
    if isinstance(result, Evaluated):
        return _Figure("Observed against fitted", plots_html(result, "h3"))
    if isinstance(result, ModelFit) and (forest := charts.forest(result)).rows:
        intervals = f"with {100 * result.level:g}% intervals"
        if not result.ratio or forest.rows[0].term.endswith("(Intercept)"):
            return _Figure(f"Estimates {intervals}, on the {result.link} scale", forest=forest, is_wide=True)
        forest = replace(forest, ticks=charts.ratio_ticks(forest.x))
        caption = f"{result.ratio.capitalize()} of each term, {intervals}, on a logarithmic axis"
        return _Figure(caption, forest=forest, is_wide=True)
    return None
