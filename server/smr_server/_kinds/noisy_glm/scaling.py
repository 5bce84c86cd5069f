"""A first idea of the design from the analyst's bounds alone, by evaluating it on made-up rows within them."""

from dataclasses import dataclass

import numpy as np

from smr_common.arrays import Floats
from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind
from smr_common.formula.evaluation import Evaluator
from smr_common.formula.layout import Layout
from smr_common.formula.parameters import operands
from smr_common.formula.signatures import width_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Column, Expr
from smr_common.formula.usage import kind_of
from smr_common.formula.values import Factor, Numbers, plain
from smr_common.kinds.noisy_glm.sums import design
from smr_common.protocol.fit import Fit
from smr_common.protocol.noise_options import bound_of
from smr_common.refusals import Refusal

_ROWS = 4096


@dataclass(frozen=True)
class DesignScaling:
    whitening: Floats  # (p, p). It gives the made-up rows the identity as their second moment.
    constant: Floats  # The coefficients that come nearest to an eta of 1.


class MadeUpRows:
    def __init__(self, fit: Fit) -> None:
        assert fit.privacy
        self._fit, self._kinds = fit, fit.privacy.usage.kinds
        self._generator = np.random.default_rng(0)
        self._parts: dict[str, Numbers] = {}

    def _uniform(self) -> Floats:
        return self._generator.random(_ROWS)

    def values(self, expr: Expr) -> Floats:
        """Return a number as (columns, rows)."""
        if (bound := bound_of(expr, self._fit.bounds)) and width_of(expr) > 1:
            return np.array([bound.low + (bound.high - bound.low) * self._uniform() for _ in range(width_of(expr))])
        evaluator = Evaluator(self._parts.__getitem__, _ROWS, Factor(np.full(_ROWS, -1), ()))
        try:
            values = np.atleast_2d(plain(evaluator.evaluate(self._substituted(expr))[0]))
        except Refusal:
            raise SmrError("options", f"`{spell(expr)}` cannot be worked out from numbers. Correct it.") from None
        if (np.abs(values) < 1e100).all(axis=0).mean() < 0.25:
            raise SmrError("options", f"`{spell(expr)}` is undefined or huge within the bounds. Narrow --bounds.")
        return np.where(np.abs(values) < 1e100, values, np.nan)

    def _substituted(self, expr: Expr) -> Expr:
        """Put a made-up column in place of each condition, and of each part that has bounds."""
        bound = bound_of(expr, self._fit.bounds)
        if bound or (isinstance(expr, Call) and kind_of(expr, self._kinds) is ColumnKind.BOOLEAN):
            if (name := bound.name if bound else spell(expr)) not in self._parts:
                drawn = self._uniform()
                self._parts[name] = Numbers(bound.low + (bound.high - bound.low) * drawn if bound else drawn.round())
            return Column(name)
        if not isinstance(expr, Call):
            return expr
        data = {id(operand) for operand in operands(expr)}
        arguments = (self._substituted(each) if id(each) in data else each for each in expr.arguments)
        return Call(expr.function, tuple(arguments), expr.names)

    def scaling(self, layout: Layout) -> DesignScaling:
        variables = [
            np.floor(len(levels) * self._uniform())[None] if levels else self.values(expr)
            for expr, levels in zip(self._fit.formula.variables, layout.levels, strict=True)
        ]
        with np.errstate(all="ignore"):
            x = design(layout, variables, _ROWS)
        x = x[:, (np.abs(x) < 1e100).all(axis=0)]
        size = np.sqrt(np.square(x).sum(axis=1) / max(1, x.shape[1]))
        if x.shape[1] <= len(x):
            raise SmrError("options", "The model's terms are undefined within the bounds. Narrow --bounds.")
        standard = x / np.where(size > 0, size, 1.0)[:, None] / np.sqrt(x.shape[1])
        if (aliased := np.abs(np.diag(np.linalg.qr(standard.T, mode="r"))) < 1e-11).any():
            name = layout.names[int(aliased.argmax())]
            raise SmrError("options", f"Within the bounds, the earlier terms determine `{name}`. Leave it out.")
        left, singular, _ = np.linalg.svd(standard, full_matrices=False)
        whitening = (left / singular) @ left.T / size
        constant = np.eye(len(x))[0] if layout.intercept else whitening.T @ whitening @ x.mean(axis=1)
        return DesignScaling(whitening, constant)
