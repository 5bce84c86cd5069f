"""An analysis as the site would evaluate it, with no name of the plan's in place of an expression."""

from dataclasses import MISSING, fields, is_dataclass

from smr_common.formula.naming import given_name
from smr_common.formula.rewriting import map_formula, rewrite
from smr_common.formula.spelling import spell, spell_formula
from smr_common.formula.tree import Call, Column, Expr, Formula, Function, Logical, Number, Text, call_of
from smr_common.protocol.job import Task
from smr_common.protocol.noise_options import Bound
from smr_common.study.plan import Evaluation

_ALWAYS_SHOWN = ("family", "link")
_NO_OPTIONS = ("completed", "exact_test", "refines")  # A plan cannot set them.


def _unnamed(expr: Expr) -> Expr:
    """`spell` adds no parentheses, so an operation gets them in place of its name."""
    if not isinstance(expr, Call) or given_name(expr) is None:
        return expr
    inner = expr.arguments[0]
    is_operation = isinstance(inner, Call) and not inner.function[0].isalpha()
    return call_of(Function.PARENTHESES, _bare(inner)) if is_operation else inner


def _bare(expr: Expr) -> Expr:
    return expr.arguments[0] if isinstance(expr, Call) and expr.function is Function.PARENTHESES else expr


def _term(expr: Expr) -> Expr:
    whole = rewrite(expr, _unnamed)
    return whole if _bare(whole) is whole else call_of(Function.IDENTITY, _bare(whole))


def written_out(expr: Expr) -> str:
    return spell(_bare(rewrite(expr, _unnamed)), constants=True)


def settings_of(task: Task | Evaluation, *, only_given: bool = False) -> dict[str, object]:
    """Return every field of a task, first those that it cannot do without."""
    assert is_dataclass(task)
    found: dict[str, object] = {}
    for field in sorted(fields(task), key=lambda field: field.default is not MISSING):
        value = getattr(task, field.name)
        is_idle = value in (field.default, None, ()) or field.name in _NO_OPTIONS
        if isinstance(value, Task):
            found |= settings_of(value, only_given=only_given)
        elif not (only_given and is_idle) or field.name in _ALWAYS_SHOWN:
            found[field.name] = value
    return found


def spell_setting(value: object, *, with_names: bool = False) -> str:
    """With names, it also shows what only labels a result: the plan's names, and its order of levels."""
    match value:
        case None | ():
            return "none"
        case Column() | Call() | Number() | Text() | Logical():
            return spell(value, constants=True) if with_names else written_out(value)
        case Formula():
            return _spell_whole(value if with_names else map_formula(value, _term))
        case Bound(name, low, high):
            return f"{name} from {spell_setting(low)} to {spell_setting(high)}"
        case tuple():
            return ", ".join(spell_setting(each, with_names=with_names) for each in value)
        case float():
            return repr(value).removesuffix(".0")
    return str(value)


def _spell_whole(formula: Formula) -> str:
    """A variable that is in no term is still evaluated, and still drops the rows that lack it."""
    used = {index for term in formula.terms for index in term}
    idle = tuple(each for index, each in enumerate(formula.variables) if index not in used)
    removed = (f" - {spell(each, constants=True)}" for each in idle)
    return spell_formula(formula, constants=True) + "".join(removed)


def exact_settings(task: Task | Evaluation) -> dict[str, str]:
    return {name: spell_setting(value) for name, value in settings_of(task, only_given=True).items()}


def in_one_line(settings: dict[str, str]) -> str:
    return "; ".join(f"{name}: {text}" for name, text in settings.items())
