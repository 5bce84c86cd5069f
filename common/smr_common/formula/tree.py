"""A model as a typed tree. Only this tree reaches a site; the formula's text never does."""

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
    function: Function
    arguments: tuple["Expr", ...]
    names: tuple[str, ...]  # One for each argument; "" where it is positional.


Expr = Column | Number | Text | Logical | Call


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
