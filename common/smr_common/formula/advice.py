"""What to write in place of a function that R users know and the language lacks."""

import difflib
from collections.abc import Collection

from smr_common.formula.signatures import ORDERED_ADVICE

_SPLINE = "Write a spline as ns(x, df = 4) or bs(x, df = 5)"
_ADVICE = {
    "ordered as.ordered": ORDERED_ADVICE,
    "C contr.sum contr.poly contr.helmert contr.treatment contrasts Treatment": "Factors have treatment contrasts: "
    'write factor(x), or relevel(x, ref = "control")',
    "s te lo rcs pspline lspline nsk cr": _SPLINE,
    "min max range": "No minimum or maximum leaves a site. To cap each row's value, write pmin() or pmax()",
    "median quantile IQR ntile": "Take quantiles from `smr-server describe`, and write the numbers",
    "cluster": "For clustered standard errors, give --cluster COLUMN",
    "frailty Error": "The one random term is an intercept, (1 | g)",
    "if_else case_when recode switch": "Write ifelse(test, yes, no), nested if need be",
    "between": "Write x >= low & x <= high",
    "paste paste0": "To cross factors, write interaction(a, b)",
    "difftime": "Subtract the dates, as in I(end - start), which is in days",
    "fct_relevel reorder": 'Write relevel(x, ref = "control"), or factor(x, levels = c(...))',
    "lag lead diff cumsum rank sum ave": "A function sees one row at a time. Ask the sites to add the column",
    "offset strata": "It must be a term of its own, added with `+`",
}
_BY_NAME = {name: advice for names, advice in _ADVICE.items() for name in names.split()}


def unknown_function(name: str, known: Collection[str]) -> str:
    if name in _BY_NAME:
        return f"{name}() cannot be used here. {_BY_NAME[name]}"
    nearest = difflib.get_close_matches(name, known, 1)
    advice = f"did you mean {nearest[0]}()?" if nearest else f"there are {', '.join(known)}"
    return f"Unknown function `{name}`; {advice}"
