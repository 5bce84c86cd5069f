"""Rubin's rules for a fit to the average of the imputed sets, with the degrees of freedom that R's mice gives.

With V the inverse information and B the covariance of the score over the sets, the sets' own estimates would vary by
V B V. Sites impute independently, so their B add.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from smr_common.arrays import Floats
from smr_common.formula.signatures import columns_of
from smr_common.formula.spelling import spell_term
from smr_common.protocol.imputation import imputable_columns
from smr_common.protocol.imputed_sums import BETWEEN, MISSING, BetweenSums, MissingCounts
from smr_common.protocol.messages import Query, Sums
from smr_common.runtime.display import listed
from smr_common.statistics.scoring import inverse_root
from smr_server._inference.shifted_sums import whitened_total
from smr_server._inference.tables import Estimates, coefficient_table, wald_tests
from smr_server._results.imputation import Imputation, MissingValues
from smr_server._results.model_fit import ModelFit
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.models import AgreedModel

_Fitted = TypeVar("_Fitted", bound=ModelFit)
_LEAST_SHARE = 1e-4  # Of the variance that is due to missing values, as in mice.
_NEGLIGIBLE = 0.01  # Of all rows.


def with_missing_values(result: _Fitted, model: AgreedModel, parties: Parties) -> Dialogue[_Fitted]:
    """Add what was imputed. The averaged deviance is no likelihood, so there is no AIC."""
    answers = yield from parties.require(Query(model.plan, 0, MISSING), Sums)
    columns, sites = imputable_columns(model.fit), []
    for name, sums in answers.items():
        incomplete, *lacking = (round(n) if n >= 0 else None for n in np.concatenate(MissingCounts(*sums.arrays)))
        sites.append(MissingValues(name, incomplete, dict(zip(columns, lacking, strict=True))))
    imputation = Imputation(model.fit.impute, tuple(sites))
    return replace(result, imputation=imputation, aic=None).with_warnings(*_interactions(model, imputation), last=True)


def with_rubins_rules(
    result: _Fitted, model: AgreedModel, parties: Parties, beta: Floats, root: Floats, df: int
) -> Dialogue[_Fitted]:
    """`root` is that of the inverse information, and `df` what complete rows would have."""
    result = yield from with_missing_values(result, model, parties)
    answers = yield from parties.require(Query(model.plan, 0, BETWEEN, (beta,)), Sums)
    parts = {name: BetweenSums(*sums.arrays) for name, sums in answers.items()}
    between = whitened_total(root, ((part.shift, part.between) for part in parts.values()))
    sets = model.fit.impute
    added, within = (1 + 1 / sets) * root @ between @ root.T, np.array(result.covariance, dtype=np.float64)
    assert result.imputation
    silent = [own for own in result.imputation.sites if not parts[own.name].told[0]]
    added = added + _allowance(model, np.nan_to_num(within), silent)
    with np.errstate(all="ignore"):
        share = np.diag(added) / np.diag(within + added)
    observed = (max(1, df) + 1) / (max(1, df) + 3) * max(1, df) * (1 - np.maximum(share, _LEAST_SHARE))
    dfs = 1 / (np.maximum(share, _LEAST_SHARE) ** 2 / (sets - 1) + 1 / observed)  # Barnard and Rubin (1999).
    missing = share + (1 - share) * 2 / (dfs + 3)
    estimable = np.linalg.norm(root, axis=1) > 0
    estimates = Estimates(model.layout.names, model.layout.terms, beta, within + added, estimable, dfs)
    rows = coefficient_table(estimates, result.level, ratios=result.ratio is not None)
    return replace(
        result,
        coefficients=tuple(
            replace(row, missing_information=own, df=own_df)
            for row, own, own_df in zip(rows, missing.tolist(), dfs.tolist(), strict=True)
        ),
        covariance=estimates.covariance_rows(),
        wald_tests=wald_tests(estimates),
        distribution="t",
    ).with_warnings(*_untold(result.rows, silent), last=True)


def _allowance(model: AgreedModel, within: Floats, silent: Sequence[MissingValues]) -> Floats:
    """Stand in for the parties that sent no B: take a row that lacks a column to tell nothing of its terms."""
    added = np.zeros_like(within)
    for column in imputable_columns(model.fit):
        if lost := sum(own.columns[column] or 0 for own in silent):
            used = [at for term in _terms_with(model, {column}) for at in model.layout.terms[term]]
            part = within[:, used] @ inverse_root(within[np.ix_(used, used)])
            added += lost / max(1, model.rows - lost) * part @ part.T
    return added


def _untold(rows: int, silent: Sequence[MissingValues]) -> Iterator[Caution]:
    if (share := sum(own.incomplete_rows or 0 for own in silent) / rows) > _NEGLIGIBLE:
        yield WarningCode.FEW_IMPUTED.saying(
            f"{listed(own.name for own in silent if own.incomplete_rows)} had too few incomplete rows to tell how the "
            f"imputations vary. For that {share:.1%} of all rows, the standard errors have an estimate made from the "
            "counts. Sites that answer as a pool need only enough in all."
        )


def _terms_with(model: AgreedModel, columns: set[str], least: int = 1) -> list[str]:
    """Return the terms of `least` variables or more that use any of the columns."""
    formula = model.fit.formula
    used = (term for term in formula.terms if any(columns & {*columns_of(formula.variables[at])} for at in term))
    return [spell_term(formula, term) for term in used if len(term) >= least]


def _interactions(model: AgreedModel, imputation: Imputation) -> Iterator[Caution]:
    if terms := _terms_with(model, {*imputation.imputed_columns()}, least=2):
        yield WarningCode.IMPUTED_INTERACTION.saying(
            f"The imputation models have no interactions, which pulls {listed(terms)} towards 0. If many values are "
            "missing, compare with a fit of each group by itself, with --where."
        )
