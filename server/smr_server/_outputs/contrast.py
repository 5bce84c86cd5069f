"""A linear combination of a stored fit's coefficients. It needs only their covariance, so no site is asked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import isfinite, nan
from typing import Any

from smr_common.errors import SmrError
from smr_common.runtime.display import table
from smr_common.runtime.documents import to_json
from smr_common.study.document import nearest
from smr_server._results.model_fit import Coefficient, ModelFit

_ROUNDING = 1e-14  # A variance under this share of its parts is their rounding error.


@dataclass(frozen=True, kw_only=True)
class Contrast(Coefficient):
    """It has a coefficient's fields, and `term` is the combination written out."""

    weights: dict[str, float]
    job: str
    distribution: str
    level: float
    ratio_name: str | None

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        return dict(to_json(self))


def contrast_of(result: ModelFit, weights: Mapping[str, float]) -> Contrast:
    import numpy as np

    from smr_server._inference.tables import Estimates, coefficient_table  # It loads SciPy.

    if result.penalty is not None:
        raise _error("A penalised fit has no standard errors, so nor would a contrast. Fit without --penalty.")
    rows, covariance = result.joint_estimates()
    used = _places(rows, weights)
    estimate = sum(weight * (rows[at].estimate or 0.0) for at, weight in used.items())
    parts = [used[i] * used[j] * (nan if (own := covariance[i][j]) is None else own) for i in used for j in used]
    if not (isfinite(estimate) and sum(parts) > _ROUNDING * sum(map(abs, parts))):
        raise _error(
            "The fit's covariance gives this contrast no variance. Give weights of an ordinary size, or fit fewer "
            "terms or more clusters."
        )
    df = result.df_of(used)
    ratio = result.ratio if max(used) < len(result.coefficients) else None  # A threshold has none.
    written = _written({rows[at].term: weight for at, weight in used.items()})
    one = Estimates([written], {}, np.array([estimate]), np.array([[sum(parts)]]), np.array([True]), df)
    (row,) = coefficient_table(one, result.level, ratios=ratio is not None)
    return Contrast(
        **vars(row),
        weights=dict(weights),
        job=result.job,
        distribution=result.distribution,
        level=result.level,
        ratio_name=ratio,
    )


def contrast_text(result: ModelFit, contrasts: Sequence[Contrast]) -> str:
    """Lay them out as the fit's coefficients are."""
    ratio = next((each.ratio_name for each in contrasts if each.ratio_name), None)
    header, *rows = ModelFit.coefficient_rows(replace(result, coefficients=tuple(contrasts), ratio=ratio))
    return table([["Contrast", *header[1:]], *rows], "<" + ">" * 10)


def read_weights(result: ModelFit, words: Sequence[str]) -> dict[str, float]:
    """Each word is a term, or a term with a weight after its last `=`. One that could be either is refused."""
    terms, weights = {row.term for row in result.joint_estimates()[0]}, dict[str, float]()
    for word in words:
        term, sign, text = word.rpartition("=")
        weight = _number(text) if sign else None
        if weight is not None and {word, term} <= terms:
            raise _error(
                f"`{word}` is a term, and so is `{term}`. Write `{word}=1` for the first, or `{term}= {text}` for the "
                "second, with a space."
            )
        if weight is None and term in terms and word not in terms:
            raise _error(f"The weight in `{word}` is no number. Write it as in `{term}=-0.5`.")
        if weight is None or word in terms:
            term, weight = word, 1.0
        if term in weights:
            raise _error(f"`{term}` is given twice. Give it once, with the sum of its weights.")
        weights[term] = weight
    return weights


def _number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _places(rows: Sequence[Coefficient], weights: Mapping[str, float]) -> dict[int, float]:
    """Return the weights that are not 0, by their places in `rows`."""
    terms, used = [row.term for row in rows], {}
    for term, weight in weights.items():
        if term not in terms:
            raise _error(f"The fit has no term `{term}`. {nearest(term, terms)} A reference level has no term.")
        if not isfinite(weight):
            raise _error(f"The weight of `{term}` is {weight}. Give a finite number.")
        if terms.count(term) > 1:
            raise _error(f"Several coefficients are named `{term}`. Rename a column or a level, and fit again.")
        if weight:
            used[at := terms.index(term)] = weight
            if rows[at].estimate is None or not isfinite(rows[at].estimate or 0.0):
                raise _error(f"`{term}` is aliased, so it has no estimate. Fit without the terms that determine it.")
    if not used:
        raise _error("The contrast is empty. Give at least one term a weight that is not 0.")
    return used


def _written(weights: Mapping[str, float]) -> str:
    parts = (
        ("- " if weight < 0 else "+ ") + f"{abs(weight):g} * " * (abs(weight) != 1) + term
        for term, weight in weights.items()
    )
    return " ".join(parts).removeprefix("+ ")


def _error(message: str) -> SmrError:
    return SmrError("contrast", message)
