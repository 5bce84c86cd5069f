"""A model as a typed tree. Only this tree reaches a site; the formula's text never does."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum


class Function(StrEnum):
    """Everything that a formula can call, by its spelling in R. The protocol has the same names."""

    ADD = "+"  # With one argument, the sign; likewise SUBTRACT.
    SUBTRACT = "-"
    MULTIPLY = "*"
    DIVIDE = "/"
    POWER = "^"
    MODULO = "%%"
    FLOOR_DIVIDE = "%/%"
    LESS = "<"
    LESS_EQUAL = "<="
    GREATER = ">"
    GREATER_EQUAL = ">="
    EQUAL = "=="
    NOT_EQUAL = "!="
    IN = "%in%"
    AND = "&"
    OR = "|"
    NOT = "!"
    PARENTHESES = "("
    IDENTITY = "I"
    LOG = "log"
    LOG2 = "log2"
    LOG10 = "log10"
    LOG1P = "log1p"
    EXP = "exp"
    SQRT = "sqrt"
    ABS = "abs"
    IS_NA = "is.na"
    YEAR = "year"
    QUARTER = "quarter"
    MONTH = "month"
    WEEKDAY = "weekday"
    FACTOR = "factor"
    AS_FACTOR = "as.factor"
    RELEVEL = "relevel"
    CUT = "cut"
    POLY = "poly"
    NS = "ns"
    SITE = "site"
    CBIND = "cbind"
    VECTOR = "c"
    SURV = "Surv"
    EXPM1 = "expm1"
    SIN = "sin"
    COS = "cos"
    TAN = "tan"
    ASIN = "asin"
    ACOS = "acos"
    ATAN = "atan"
    TANH = "tanh"
    ASINH = "asinh"
    PLOGIS = "plogis"
    QLOGIS = "qlogis"
    PNORM = "pnorm"
    QNORM = "qnorm"
    FLOOR = "floor"
    CEILING = "ceiling"
    TRUNC = "trunc"
    SIGN = "sign"
    ROUND = "round"
    SIGNIF = "signif"
    PMIN = "pmin"
    PMAX = "pmax"
    IFELSE = "ifelse"
    XOR = "xor"
    AS_NUMERIC = "as.numeric"
    AS_DOUBLE = "as.double"
    AS_INTEGER = "as.integer"
    AS_LOGICAL = "as.logical"
    AS_CHARACTER = "as.character"
    AS_DATE = "as.Date"
    DROPLEVELS = "droplevels"
    INTERACTION = "interaction"
    BS = "bs"
    SCALE = "scale"
    MEAN = "mean"
    SD = "sd"
    FITTED = "fitted"
    SEQ = "seq"
    RANGE = ":"
    NA = "NA"
    PI = "pi"
    T = "T"
    F = "F"
    RELEVEL_AT = "relevel.at"  # Typed and spelt relevel(x, 2). The first revision read that number as a label.
    COMBINE = "combine"  # Only inside fitted(): a coefficient for each level or column.


BARE_WORDS = (Function.NA, Function.PI, Function.T, Function.F)  # Written without parentheses.


@dataclass(frozen=True)
class Column:
    name: str


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Text:
    value: str


@dataclass(frozen=True)
class Logical:
    value: bool


@dataclass(frozen=True)
class Call:
    """An argument whose name starts with a dot was not typed as one, and is no part of the term's name.

    It is the package of a prefix such as `splines::`, a constant worked out from the pooled data, or what a study
    plan calls the expression: see `naming.py`.
    """

    function: Function
    arguments: tuple["Expr", ...]
    names: tuple[str, ...]  # One for each argument; "" where it is positional.

    def with_arguments(self, named: Mapping[str, "Expr"]) -> "Call":
        return Call(self.function, (*self.arguments, *named.values()), (*self.names, *named))


Expr = Column | Number | Text | Logical | Call


def call_of(function: Function, *arguments: Expr) -> Call:
    return Call(function, arguments, ("",) * len(arguments))


@dataclass(frozen=True)
class Formula:
    """An expanded formula: `terms` are in R's order, and each lists ascending indices into `variables`."""

    response: Expr
    variables: tuple[Expr, ...]
    terms: tuple[tuple[int, ...], ...]
    intercept: bool
    offsets: tuple[Expr, ...]
    strata: tuple[Expr, ...] = ()  # The arguments of strata().
    groups: tuple[Expr, ...] = ()  # The g of each random intercept (1 | g).

    @property
    def is_survival(self) -> bool:
        return isinstance(self.response, Call) and self.response.function is Function.SURV

    def expressions(self) -> tuple[Expr, ...]:
        return (self.response, *self.variables, *self.offsets, *self.strata, *self.groups)
