"""Compare two fits of the same rows by likelihood ratio and AIC."""

from typing import Any

from scipy import special

from smr_common.errors import SmrError
from smr_common.formula.tree import Expr
from smr_common.protocol.job import Fit
from smr_common.runtime.display import printable, table
from smr_server._results.text import Document, number, p_value


def compare(one: tuple[Fit, Document], other: tuple[Fit, Document]) -> dict[str, Any]:
    """The test is that of R's `anova`: chi-squared, or F where the dispersion is estimated."""
    (small_fit, small), (large_fit, large) = sorted((one, other), key=lambda pair: -pair[1]["df_residual"])
    _require_comparable(small_fit, small, large_fit, large)
    df, drop = small["df_residual"] - large["df_residual"], small["deviance"] - large["deviance"]
    nested = df > 0 and _is_nested(small_fit, large_fit)
    result: dict[str, Any] = {
        "nested": nested,
        "df": df,
        "deviance": drop,
        "test": None,
        "statistic": None,
        "p_value": None,
    }
    if nested and large["dispersion"]:
        statistic = max(0.0, drop) / large["dispersion"]
        if large_fit.family in ("binomial", "poisson", "negative-binomial"):
            result |= {"test": "chi-squared", "statistic": statistic, "p_value": float(special.chdtrc(df, statistic))}
        else:
            p = float(special.fdtrc(df, large["df_residual"], statistic / df))
            result |= {"test": "F", "statistic": statistic / df, "p_value": p}
    result["aic_difference"] = None if None in (small["aic"], large["aic"]) else large["aic"] - small["aic"]
    fields = ("job", "formula", "link", "df_residual", "deviance", "aic")
    return result | {"models": [{name: fit[name] for name in fields} for fit in (small, large)]}


def _require_comparable(fit: Fit, result: Document, other_fit: Fit, other: Document) -> None:
    rows, other_rows = ({site["name"]: (site["rows"], site["row_set"]) for site in r["sites"]} for r in (result, other))
    if differing := sorted({name for name, _ in rows.items() ^ other_rows.items()}):
        raise SmrError(
            "rows-differ",
            f"The jobs cover different rows at {', '.join(differing)}, so their deviances do not compare. Fit both to "
            "the same sites and rows, for example with --where '!is.na(x)'.",
        )
    for part in ("family", "theta", "weights"):
        if getattr(fit, part) != getattr(other_fit, part):
            raise SmrError("compare", f"The jobs differ in {part}. Fit both with the same.")
    if fit.formula.response != other_fit.formula.response:
        raise SmrError("compare", "The jobs have different responses. Fit both to the same.")
    if result["approximate"] or other["approximate"]:
        raise SmrError("compare", "One of the fits is approximate. Fit both with smr-exact, until they converge.")


def _is_nested(small: Fit, large: Fit) -> bool:
    def terms(fit: Fit) -> set[frozenset[Expr]]:
        formula = fit.formula
        found = {frozenset(formula.variables[index] for index in term) for term in formula.terms}
        return found | ({frozenset()} if formula.intercept else set())

    same_offsets = set(small.formula.offsets) == set(large.formula.offsets)
    return small.link is large.link and same_offsets and terms(small) <= terms(large)


def comparison_text(result: Document) -> str:
    rows = [["Job", "Formula", "Resid. df", "Deviance", "AIC"]]
    rows += [
        [m["job"], m["formula"], f"{m['df_residual']:,}", number(m["deviance"], 6), number(m["aic"], 6)]
        for m in result["models"]
    ]
    lines = ["No likelihood-ratio test: it needs one model's terms to be among the other's."]
    if result["test"]:
        test = f"{result['test']} = {number(result['statistic'])} on {result['df']} df"
        lines = [f"Likelihood-ratio test: {test}, p = {p_value(result['p_value'])}"]
    if (gap := result["aic_difference"]) is not None:
        lines.append(f"AIC favours job {result['models'][gap < 0]['job']} by {number(abs(gap), 4)}.")
    return table(rows, "<<>>>") + "\n\n" + "\n".join(map(printable, lines))
