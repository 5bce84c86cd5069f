"""Whether the result that an aggregator signed says all that the recomputed one does.

Figures must agree up to another machine's rounding. A warning must be stated if the aggregator's release knew it, and
may be in that release's words. The tables here record what each release knew, so they never change.
"""

import re
from collections.abc import Sequence
from math import isclose
from typing import Any

from smr_common.limits import REVISION

# The first revision's warnings: the opening that names each one's subject, and the rest as that revision words it.
_FIRST_WARNINGS = (
    (r"Estimates and standard errors are approximate", r": \S+ does not carry the full information\. .+ pooled fit\."),
    (r"Not converged", r" after \d+ round\(s\).*\. Do not rely on these estimates\."),
    (r"Separation", r": .+ predict\(s\) the outcome perfectly in some rows, .+ Pool or drop these levels or terms\."),
    (r"Aliased", r", so not estimated: .+; the earlier terms determine them.+"),
    (r"Overdispersion", r": the variance is \S+ times what the family assumes, .+ or --robust\."),
    (r"A site declined", r" to give the deviance at these estimates\."),
    (r"The null model", r" could not be fitted, so there is no null deviance\."),
    (r"Site \S+ dropped", r" [\d,]+ row\(s\) \(\S+\) with a missing value or no weight\."),
    (r"Data that disagree", r" with the pooled fit, the most first: .+ or add site\(\) to the formula\."),
)
# The openings of the second revision's other warnings.
_SECOND_OPENINGS = (
    *(r"Pool \S+ dropped", r"Sites disagree on the order", r"Only \d+ (clusters|groups)", r"Singular fit"),
    *(r"Theta runs towards", r".+ These standard errors are not valid", r"A site declined \d+ step", r"Monotone"),
    *(r"No events at", r"Some weights are not whole", r"Proportional hazards were not", r"The hazards of"),
    *(r"The test of proportional hazards leaves out", r"Few rows are at risk", r"Nobody is at risk"),
    *(r"[\d,]+ row\(s\) have no `", r"`.+` has (a rare level at|both)", r"`.+` is absent or empty", r"Some quantiles"),
    *(r"`.+` cannot be read at", r"`.+` is \w+ at .+, and \w+ elsewhere", r"(Counts|Figures) of `.+` are withheld"),
    *(r"Random intercepts are taken", r"All rows have the same outcome", r"The rows at .+ form a single bin"),
    *(
        r"Noise outweighs",
        r"About [\d,]+ rows (\(|have residuals|have levels|are left out)",
        r"The levels .+ look alike",
    ),
)
_FIGURE = re.compile(r"\d[\d,]*(?:\.\d+)?(?:e[+-]?\d+)?")


def first_difference(stated: Any, ours: dict[str, Any], revision: int) -> str | None:
    """Compare up to another machine's rounding. `revision` is the least that the job's aggregator can have had."""
    if not isinstance(stated, dict):
        return "it is no result"
    if odd := sorted(stated.keys() ^ ours.keys()):
        return f"`{odd[0]}` is {'left out' if odd[0] in ours else 'no field of it'}"
    scale = _scale(ours)
    for name, value in ours.items():
        if name == "warnings":
            said = stated[name] if isinstance(stated[name], list) else []
            if lacking := [warning for warning in value if not _is_said(warning, said, revision)]:
                return f"it leaves out the warning {lacking[0]!r}"
        elif not _agrees(stated[name], value, scale):
            return f"`{name}` differs"
    return None


def corrections(stated: dict[str, Any], ours: dict[str, Any]) -> list[str]:
    """Name the fields in which today's result differs from one that an earlier release rightly stated."""
    scale, said = _scale(ours), stated["warnings"] if isinstance(stated.get("warnings"), list) else []
    return [
        name
        for name, value in ours.items()
        if (
            not all(_is_said(warning, said, REVISION) for warning in value)
            if name == "warnings"
            else name in stated and not _agrees(stated[name], value, scale)
        )
    ]


def _is_said(warning: str, said: Sequence[Any], revision: int) -> bool:
    said = [other for other in said if isinstance(other, str)]
    if any(_same_text(warning, other) for other in said):
        return True
    if revision == 1:
        return _is_said_in_first_revision(warning, said)
    known = (*(opening for opening, _ in _FIRST_WARNINGS), *_SECOND_OPENINGS)
    return revision == 2 and not any(re.match(opening, warning, re.DOTALL) for opening in known)


def _is_said_in_first_revision(warning: str, said: Sequence[str]) -> bool:
    for opening, rest in _FIRST_WARNINGS:
        if subject := re.match(opening, warning):
            reworded = not re.fullmatch(opening + rest, warning, re.DOTALL)
            return any(
                re.fullmatch(re.escape(subject[0]) + rest, other, re.DOTALL)
                and (reworded or _same_figures(warning, other))
                for other in said
            )
    return True  # It did not know this one.


def _same_text(one: str, other: str) -> bool:
    return _FIGURE.split(one) == _FIGURE.split(other) and _same_figures(one, other)


def _same_figures(one: str, other: str) -> bool:
    """A figure that is printed to two digits may round the other way on another machine."""
    ours, theirs = ([float(figure.replace(",", "")) for figure in _FIGURE.findall(text)] for text in (one, other))
    return len(ours) == len(theirs) and all(isclose(a, b, rel_tol=0.1) for a, b in zip(ours, theirs, strict=True))


def _scale(fields: dict[str, Any]) -> float:
    if "std_error" in fields:
        return float(fields["std_error"] or 0.0)
    return min(1.0, max((abs(value) for value in fields.values() if isinstance(value, int | float)), default=0.0))


def _agrees(stated: Any, ours: Any, scale: float) -> bool:
    if isinstance(stated, dict) and isinstance(ours, dict):
        scale = _scale(ours)
        return stated.keys() == ours.keys() and all(_agrees(stated[name], ours[name], scale) for name in ours)
    if isinstance(stated, list) and isinstance(ours, list):
        scale = max((abs(value) for value in ours if isinstance(value, float)), default=0.0)
        return len(stated) == len(ours) and all(_agrees(a, b, scale) for a, b in zip(stated, ours, strict=True))
    if isinstance(stated, float) and isinstance(ours, float):
        return isclose(stated, ours, rel_tol=1e-6, abs_tol=1e-8 * scale)
    return bool(stated == ours)
