"""What `fit --epsilon` supports, and how it divides its budget. Every end checks this before anything is spent."""

from dataclasses import fields, replace
from typing import TYPE_CHECKING

from smr_common.choices import LINKS_OF, FamilyName, JobKind
from smr_common.formula.columns import ColumnKind
from smr_common.formula.levels import fixed_levels
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Column, Expr
from smr_common.formula.usage import kind_of, measured_parts, unwrapped
from smr_common.kinds.model_kind import Forms, ModelKind
from smr_common.protocol.job import require
from smr_common.protocol.noise_options import bound_of, missing_bounds, usage_of
from smr_common.protocol.privacy import Privacy, Stage, Usage

if TYPE_CHECKING:
    from smr_common.protocol.fit import Fit

START, STEP, LAST = "start", "step", "last"
MOST_COEFFICIENTS = 100
_COUNTS = (FamilyName.POISSON, FamilyName.QUASIPOISSON)
_FAMILIES = (FamilyName.GAUSSIAN, FamilyName.BINOMIAL, FamilyName.QUASIBINOMIAL, *_COUNTS)
_OPTIONS = ("formula", "family", "link", "where", "completed", "level", "epsilon", "delta", "bounds", "colluders")
# In per cent, roughly. A step has the information, the score and a histogram. docs/privacy.md lists the arrays.
_STEPS = (
    Stage(STEP, (3, 1, 0.5)),
    Stage(STEP, (2.5, 1, 0.5)),
    Stage(STEP, (2.5, 1.5, 0.5)),
    Stage(STEP, (2.5, 2, 0.5)),
    Stage(STEP, (3, 5, 2.5)),
    Stage(LAST, (9, 58, 1, 1.5)),
)


def privacy_of(fit: "Fit") -> Privacy:
    start = Stage(START, (1.0, 1.0, 1.0 if fit.formula.offsets else 0.01))
    return Privacy.of(fit.epsilon, fit.delta, fit.colluders, _usage(fit), (start, *_STEPS))


def _usage(fit: "Fit") -> Usage:
    formula, response = fit.formula, unwrapped(fit.formula.response)
    usage = usage_of(formula.variables, [response, *formula.offsets, *filter(None, [fit.where])], fit.bounds)
    return replace(usage, binary=(response,)) if fit.family.is_binomial and isinstance(response, Column) else usage


def _check(fit: "Fit") -> None:
    formula = fit.formula
    require(fit.family in _FAMILIES, f"--epsilon supports the families {', '.join(_FAMILIES)}.")
    link = LINKS_OF[fit.family][0]
    require(fit.link is link, f"With --epsilon, the {fit.family} family takes the link {link} only.")
    for field in fields(fit):
        unset = field.name in _OPTIONS or getattr(fit, field.name) == field.default
        require(unset, f"--epsilon does not support --{field.name.replace('_', '-')}. Leave one of them out.")
    require(
        not (fit.has_trials or formula.is_survival or formula.groups),
        "--epsilon does not support cbind(), Surv() or random terms. It needs one response in each row.",
    )
    kinds = _usage(fit).kinds
    kind, name = kind_of(formula.response, kinds), spell(formula.response)
    two_levels = fit.family.is_binomial and len(fixed_levels(formula.response) or ()) == 2
    require(
        kind in (ColumnKind.NUMBER, ColumnKind.BOOLEAN) or two_levels,
        f'With --epsilon, the response `{name}` must be a number, or name the event, as in I(status == "dead").',
    )
    for offset in formula.offsets:
        require(
            kind_of(offset, kinds) in (ColumnKind.NUMBER, ColumnKind.BOOLEAN),
            f"The offset `{spell(offset)}` is no number.",
        )
    if fit.where:
        sound = kind_of(fit.where, kinds) is ColumnKind.BOOLEAN or isinstance(unwrapped(fit.where), Column)
        require(sound, "A filter must be true or false, as `age > 17` is.")
    sized = [formula.response] * (fit.family is FamilyName.GAUSSIAN) + list(formula.variables)
    if lacking := [
        name for expr in sized if kind_of(expr, kinds) is ColumnKind.NUMBER for name in _unbounded(fit, expr)
    ]:
        raise missing_bounds(lacking, fit.bounds, "A predictor that holds categories can go in factor() instead.")


def _unbounded(fit: "Fit", expr: Expr) -> list[str]:
    """A number needs bounds of its own, or those of its columns."""
    if bound_of(expr, fit.bounds):
        return []
    kinds = _usage(fit).kinds
    parts = [part for part in measured_parts(expr, kinds) if kind_of(part, kinds) is not ColumnKind.BOOLEAN]
    columns = [part for part in parts if isinstance(part, Column) and kinds[part.name] is ColumnKind.NUMBER]
    if len(columns) < len(parts):
        return [spell(expr)]
    return [column.name for column in columns if not bound_of(column, fit.bounds)]


def _forms() -> Forms:
    from smr_common.kinds.noisy_glm.releases import form

    return form


MODEL = ModelKind(JobKind.NOISY_GLM, lambda fit: bool(fit.epsilon), _forms, _check)
