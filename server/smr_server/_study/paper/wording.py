"""The paper's words for a plan's variables, and for a model's terms."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from smr_common.choices import FamilyName
from smr_common.formula.levels import level_names
from smr_common.formula.naming import given_name
from smr_common.formula.signatures import calls_of, width_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Column, Expr, Function
from smr_common.protocol.fit import Fit
from smr_common.runtime.display import listed
from smr_common.study.plan import Evaluation, StudyPlan
from smr_server._results.model_fit import ModelFit

# Not `printable`, whose verdict changes with Python's edition of Unicode.
_UNSEEN = re.compile("[\0-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def legible(text: str) -> str:
    """Spell out the characters that XML forbids, and those that would turn the text after them around."""
    return _UNSEEN.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def all_listed(items: Iterable[str]) -> str:
    """A paper names each item, and only once."""
    return listed(dict.fromkeys(items), most=None)


def name_of(expr: Expr) -> str:
    """A variable's name has no backticks here, and `factor(x)` is just x."""
    if isinstance(expr, Call) and expr.function in (Function.FACTOR, Function.AS_FACTOR) and len(expr.arguments) == 1:
        return name_of(expr.arguments[0])
    if isinstance(expr, Call) and expr.function is Function.SITE:
        return "site"
    return expr.name if isinstance(expr, Column) else given_name(expr) or spell(expr)


def label_of(plan: StudyPlan, name: str, *, with_unit: bool = False) -> str:
    if (variable := plan.variables.get(name)) is None:
        return name
    return (variable.label or name) + f" ({variable.measured_in})" * bool(with_unit and variable.measured_in)


def outcome_of(plan: StudyPlan, response: Expr) -> str:
    if isinstance(response, Call) and response.function is Function.SURV and len(response.arguments) > 1:
        event = label_of(plan, name_of(response.arguments[-1]))
        return spell(response) if any(response.names) else f"the time to the event \u201c{event}\u201d"
    return label_of(plan, name_of(response))


def definitions(plan: StudyPlan) -> dict[str, str]:
    """Return the derived variables and the subgroups that the analyses use."""
    found = {}
    for task in (analysis.task for analysis in plan.analyses.values()):
        for expr in filter(None, [task.where]) if isinstance(task, Evaluation) else task.expressions():
            for call in calls_of(expr):
                if (name := given_name(call)) is not None and name not in plan.variables:
                    found[name] = spell(call.arguments[0])
    return found


@dataclass(frozen=True)
class Terms:
    """Reads R's names of coefficients, as `careearly:age`, and writes them with the dictionary's labels."""

    parts: dict[str, str]  # Each variable and each of its levels, as R writes it and as the paper does.
    first_levels: dict[str, str]  # Those of the parts that may be a reference.
    categories: tuple[str, ...]  # In a multinomial model, a term starts with one of these.

    @classmethod
    def of(cls, plan: StudyPlan, fit: Fit, result: ModelFit) -> "Terms":
        parts, first_levels = list[tuple[str, str]](), dict[str, str]()
        for expr in fit.formula.variables:
            label, spelt = label_of(plan, name_of(expr)), spell(expr)
            levels = level_names(expr, result.levels.get(spelt, ()))
            columns = range(1, width_of(expr) + 1) if width_of(expr) > 1 else ()
            parts.append((spelt, label_of(plan, name_of(expr), with_unit=True)))
            parts += [(f"{spelt}{end}", f"{label}: {end}") for end in (*levels, *columns)]
            first_levels |= {spelt + level: f"{level} ({label})" for level in levels[:1]}
        if len(dict(parts)) < len(parts):  # As level 1 of `a` beside the number `a1`. R's names then stay.
            parts, first_levels = [], {}
        return cls(dict(parts), first_levels, result.predictor_names if fit.family is FamilyName.MULTINOMIAL else ())

    def label(self, term: str) -> str:
        category, rest = self._without_category(term)
        return f"[{category}] " * bool(category) + " \N{MULTIPLICATION SIGN} ".join(
            self.parts.get(part, part) for part in self._split(rest)
        )

    def references(self, terms: Iterable[str]) -> list[str]:
        """Return each first level that has no coefficient of its own."""
        alone = {self._without_category(term)[1] for term in terms}
        used = {part for term in alone for part in self._split(term)}
        return [label for part, label in self.first_levels.items() if part not in used]

    def _without_category(self, term: str) -> tuple[str, str]:
        category = max((each for each in self.categories if term.startswith(f"{each}:")), key=len, default="")
        return category, term.removeprefix(f"{category}:") if category else term

    def _split(self, term: str) -> Iterator[str]:
        """A level may have colons of its own."""
        pieces = term.split(":")
        while pieces:
            size = next((n for n in range(len(pieces), 0, -1) if ":".join(pieces[:n]) in self.parts), len(pieces))
            yield ":".join(pieces[:size])
            del pieces[:size]
