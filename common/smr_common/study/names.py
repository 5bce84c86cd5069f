"""Write a plan's derived variables and subgroups out, and check each expression against the dictionary."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

import numpy as np

from smr_common.formula.columns import ColumnKind
from smr_common.formula.expressions import parse_expression
from smr_common.formula.labels import spelling_key, text_label
from smr_common.formula.levels import fixed_levels
from smr_common.formula.literals import constant_labels
from smr_common.formula.naming import given_name, named, without_names
from smr_common.formula.parameters import bind, operands
from smr_common.formula.rewriting import rewrite, with_words
from smr_common.formula.signatures import calls_of, check_expression, columns_of, nodes_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Column, Expr, Function, Number, Text, call_of
from smr_common.formula.usage import unwrapped
from smr_common.refusals import Refusal
from smr_common.study.document import Mistakes, Node, Reported, mistake, nearest
from smr_common.study.plan import PLAN_LIMITS, PlanVariable, VariableKind
from smr_common.study.trial import column_of, try_out

F = Function
_KEEP_LABELS = (F.IDENTITY, F.FACTOR, F.AS_FACTOR, F.DROPLEVELS, F.RELEVEL, F.RELEVEL_AT, F.INTERACTION)


@dataclass
class Names:
    variables: dict[str, PlanVariable]
    declared: Collection[str]  # Every name of the plan, even those whose entries are faulty.
    mistakes: Mistakes
    definitions: dict[str, Expr] = field(default_factory=dict)
    _parts: int = 0

    def parsed(self, node: Node, what: str) -> Expr:
        """Text that is one of the plan's names means that, whatever characters it has."""
        text = node.text(what)
        return Column(text) if text in self.declared else parse_expression(text)

    def define(self, name: str, expr: Expr, node: Node, place: str, *, is_subgroup: bool) -> None:
        expr = self.condition(expr, node, place) if is_subgroup else self.ordered(self.expanded(expr, node, place))
        if not any(columns_of(expr)) and all(call.function is not F.FITTED for call in calls_of(expr)):
            raise mistake("it reads no variable. Write it out where it is used.")
        check_expression(whole := named(expr, name))
        self.definitions[name] = whole

    def expanded(self, expr: Expr, node: Node, place: str) -> Expr:
        """Return `expr` in terms of the dictionary alone. Raise `Reported` if it has a name that cannot be."""
        expr = with_words(expr, [word for word in ("T", "F", "pi") if word not in self.declared])
        lacking = [n for n in dict.fromkeys(columns_of(expr)) if n not in self.variables and n not in self.definitions]
        for name in lacking:
            if name not in self.declared:
                advice = nearest(name, self.declared, "Add it to `variables`: a study may read nothing else.")
                self.mistakes.add(node.line, f"{place}: unknown variable `{name}`. {advice}")
        expr = rewrite(expr, lambda e: self.definitions.get(e.name, e) if isinstance(e, Column) else e)
        self._count(expr, node)
        check_expression(expr, allow=(F.SURV, F.CBIND, F.POLY, F.NS, F.BS))
        for message in self._unknown_levels(expr):
            self.mistakes.add(node.line, f"{place}: {message}")
        if lacking:
            raise Reported
        self.kind(expr)
        return expr

    def condition(self, expr: Expr, node: Node, place: str) -> Expr:
        if self.kind(expr := self.expanded(expr, node, place)) is not ColumnKind.BOOLEAN:
            raise mistake(f"`{spell(expr)}` is not true or false. Write a condition, such as `age > 17`.")
        return expr

    def ordered(self, expr: Expr) -> Expr:
        """Make each factor whose levels reach the result carry the dictionary's order, even if sites hold numbers."""
        if isinstance(expr, Column):
            variable = self.variables[expr.name]
            is_factor = variable.kind in (VariableKind.FACTOR, VariableKind.GROUP)
            return named(call_of(F.FACTOR, expr), expr.name, variable.levels) if is_factor else expr
        if not isinstance(expr, Call) or expr.function not in _KEEP_LABELS or given_name(expr) or fixed_levels(expr):
            return expr
        data = {id(operand) for operand in operands(expr)}
        return Call(expr.function, tuple(self.ordered(a) if id(a) in data else a for a in expr.arguments), expr.names)

    def kind(self, expr: Expr) -> ColumnKind:
        try:
            return try_out(expr, lambda name: column_of(self.variables[name], np.ones(1)), 1)[0].kind
        except Refusal as refusal:
            kinds = ", ".join(f"`{n}` is a {self.variables[n].kind}" for n in dict.fromkeys(columns_of(expr)))
            raise mistake(
                f"in `{spell(expr)}`, {refusal.reason.cause}: {kinds}. Compare a factor with a level, as in "
                '`arm == "treated"`; subtract two dates, or take the year() of one; or correct the kind.'
            ) from None

    def levels(self, expr: Expr) -> Collection[str]:
        """Return the levels that the plan gives `expr`, if it does."""
        expr = unwrapped(without_names(expr))
        if isinstance(expr, Column):
            return self.variables[expr.name].levels if expr.name in self.variables else ()
        if fixed := fixed_levels(expr):
            return fixed
        if isinstance(expr, Call) and expr.function in (F.FACTOR, F.AS_FACTOR, F.AS_CHARACTER, F.RELEVEL):
            return () if "labels" in bind(expr) else self.levels(operands(expr)[0])
        return ()

    def _count(self, expr: Expr, node: Node) -> None:
        """Derived variables that each use the last one twice would double without end."""
        for count, _ in enumerate(nodes_of(expr), 1):
            self._parts += 1
            if self._parts > PLAN_LIMITS.all_parts:
                most = f"{PLAN_LIMITS.all_parts:,} parts"
                raise self.mistakes.fatal(node.line, f"A plan's expressions may have at most {most}. Split the study.")
            if count > PLAN_LIMITS.expression_parts:
                raise mistake(f"written out, it has over {PLAN_LIMITS.expression_parts:,} parts. Simplify it.")

    def _unknown_levels(self, expr: Expr) -> Iterator[str]:
        for subject, sought in _sought_levels(expr):
            known = self.levels(subject)
            keys = {spelling_key(text_label(level)) for level in known}
            for label in constant_labels(sought) if known else ():
                if spelling_key(text_label(label)) not in keys:
                    yield f"`{spell(subject)}` has no level `{label}`. {nearest(label, known)}"


def _sought_levels(expr: Expr) -> Iterator[tuple[Expr, Expr]]:
    """Yield each part with the constants that are looked for among its values. Definitions have had their turn."""
    defined = {id(inner) for call in calls_of(expr) if given_name(call) for inner in calls_of(call)}
    for call in (call for call in calls_of(expr) if id(call) not in defined):
        if call.function in (F.EQUAL, F.NOT_EQUAL):
            for one, other in (call.arguments, call.arguments[::-1]):
                if isinstance(other, Text | Number):
                    yield one, other
        elif call.function is F.IN:
            yield call.arguments[0], call.arguments[1]
        elif call.function in (F.FACTOR, F.RELEVEL):
            bound = bind(call)
            yield from ((bound["x"], bound[name]) for name in ("levels", "ref") if name in bound)
