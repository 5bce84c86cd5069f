"""Average the parties' predictions, and carry the fit's covariance over to them by the delta method.

The rows' covariates count as fixed, as in Stata's `margins` and R's marginaleffects.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import log

import numpy as np

from smr_common.arrays import Floats
from smr_common.errors import SmrError
from smr_common.formula.layout import lay_out
from smr_common.formula.levels import level_names
from smr_common.formula.spelling import spell, spell_term
from smr_common.kinds.margins.releases import SUBJECT, LevelSums
from smr_common.kinds.margins.task import Margins
from smr_common.protocol.messages import Query, Sums
from smr_common.protocol.wire.envelopes import rejected
from smr_common.runtime.display import listed
from smr_server._inference.sites import contribution
from smr_server._inference.tables import effect_figures
from smr_server._kinds.margins.result import Margin, Standardised
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.applied_models import describe_rows, model_warnings
from smr_server._rounds.dialogue import Dialogue, Parties


def run(task: Margins, parties: Parties) -> Dialogue[Standardised]:
    fitted = _covariance(task)
    cautions = [*_aliased(task, fitted), *model_warnings(task)]
    descriptions = yield from describe_rows(task, parties)
    answers = yield from parties.require(Query(task.plan(parties.min_block_rows), 1, SUBJECT), Sums)
    parts = [LevelSums(*sums.arrays) for sums in answers.values()]
    if min(part.weight[0] for part in parts) <= 0:
        raise rejected("a weight that is not positive")
    weight = sum(part.weight[0] for part in parts)
    means = np.sum([part.fitted for part in parts], axis=0) / weight
    gradient = np.sum([part.gradient + part.gradient[:, :1] * part.shift for part in parts], axis=0) / weight
    levels, fit = level_names(task.factor, task.levels[task.variable]), task.fit
    margins = _margins(task, levels, means, gradient, fitted)
    return Standardised(
        job=parties.job,
        fit=task.fit_job,
        formula=fit.title(),
        factor=spell(task.factor),
        family=fit.family,
        link=fit.link,
        weights=spell(fit.weights) if fit.weights else None,
        where=spell(fit.where) if fit.where else None,
        level=task.level,
        distribution="t" if task.df else "z",
        rows=sum(description.rows for description in descriptions.values()),
        means=tuple(replace(own, statistic=None, p_value=None) for own in margins),
        differences=tuple(_margins(task, levels, means - means[0], gradient - gradient[0], fitted)[1:]),
        ratios=tuple(_ratios(task, levels, means, gradient, fitted)) if means.min() > 0 else (),
        covariance=(gradient @ fitted @ gradient.T).tolist(),
        sites=tuple(contribution(name, own, None, parties) for name, own in descriptions.items()),
    ).with_warnings(*cautions)


def _covariance(task: Margins) -> Floats:
    if not (task.covariance and task.levels[task.variable]):
        raise rejected("The job lacks the fit's covariance, or its factor has no levels.")
    lower = np.zeros((len(task.coefficients),) * 2)
    lower[np.tril_indices_from(lower)] = task.covariance
    return lower + np.tril(lower, -1).T


def _margins(
    task: Margins, levels: Sequence[str], values: Floats, gradient: Floats, covariance: Floats, ratios: bool = False
) -> list[Margin]:
    variances = np.einsum("ij,ij->i", gradient @ covariance, gradient).tolist()
    return [
        Margin(level=level, **effect_figures(value, variance, task.level, task.df or None, ratios))
        for level, value, variance in zip(levels, values.tolist(), variances, strict=True)
    ]


def _ratios(task: Margins, levels: Sequence[str], means: Floats, gradient: Floats, fitted: Floats) -> Iterator[Margin]:
    """The interval and the test are those of the logarithm."""
    logs, slopes = np.array([log(mean / means[0]) for mean in means]), gradient / means[:, None]
    for own in _margins(task, levels, logs, slopes - slopes[0], fitted, ratios=True)[1:]:
        figures = {"estimate": own.ratio, "conf_low": own.ratio_low, "conf_high": own.ratio_high}
        error = (own.ratio or 0.0) * (own.std_error or 0.0)
        yield Margin(level=own.level, std_error=error, statistic=own.statistic, p_value=own.p_value, **figures)


def _aliased(task: Margins, covariance: Floats) -> Iterator[Caution]:
    """An aliased coefficient counts as 0. That is right for the rows as they are, but perhaps not at another level."""
    formula = task.fit.formula
    layout, factor = lay_out(formula, task.levels), spell(task.factor)
    aliased = [at for at, beta in enumerate(task.coefficients) if not (beta or covariance[at, at])]
    terms = {spell_term(formula, term) for term in formula.terms if task.variable in term}
    if own := [layout.names[at] for at in aliased if layout.term_of(at) in terms]:
        raise SmrError(
            "margins",
            f"The fit has no estimate of {listed(own)}, so it cannot predict every row at every level of `{factor}`. "
            "Join levels, or fit without that term.",
        )
    if aliased:
        yield WarningCode.ALIASED.saying(
            f"The fit has no estimate of {listed(layout.names[at] for at in aliased)}. If `{factor}` is among the "
            "terms that determine it, these margins mean nothing. Fit without the aliased terms to be sure."
        )
