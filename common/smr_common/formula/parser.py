"""Parse `response ~ terms` and expand the terms as R's `terms.formula` does."""

from collections.abc import Callable, Sequence

from smr_common.formula.columns import column_key
from smr_common.formula.expressions import atom, check_depth, expression
from smr_common.formula.signatures import check_formula, columns_of
from smr_common.formula.terms import TermAlgebra, Terms, variables_in
from smr_common.formula.tokens import Tokens
from smr_common.formula.tree import Call, Column, Expr, Formula, Function, Number, call_of

_CONDITIONS = {"<", "<=", ">", ">=", "==", "!=", "&"}
_TERM_OPERATORS = {"+", "*", ":", "/", "~"}
_PRODUCTS: dict[str, tuple[int, Callable[[TermAlgebra, Terms, Terms], Terms]]] = {  # With how tightly each binds.
    "*": (1, TermAlgebra.cross),
    "/": (1, TermAlgebra.nest),
    "%in%": (2, TermAlgebra.within),
    ":": (3, TermAlgebra.interact),
}


def parse_formula(text: str, columns: Callable[[], Sequence[str]] | None = None) -> Formula:
    """`columns` is asked for the names that `.` may stand for, and only if the formula has one."""
    formula = _Parser(Tokens(text), columns).formula()
    check_formula(formula)
    return formula


class _Parser:
    def __init__(self, tokens: Tokens, columns: Callable[[], Sequence[str]] | None) -> None:
        self._tokens = tokens
        self._columns = columns
        self._algebra = TermAlgebra()
        self._variables: dict[Expr, int] = {}
        self._dot: Terms | None = None
        self._from_dot: dict[str, Expr] = {}  # By their keys.
        self._offsets: dict[Expr, None] = {}
        self._strata: dict[Expr, None] = {}
        self._groups: dict[Expr, None] = {}
        self._specials_seen = 0  # Offsets, strata and random intercepts, which cannot interact.
        self._intercept = True
        self._adding = True  # False inside what a `-` removes.

    def formula(self) -> Formula:
        tokens = self._tokens
        start = tokens.peek().place
        response = None if tokens.symbol() == "~" else self._response()
        if response is None or not any(columns_of(response)):
            raise tokens.error("Expected a response, as in `y ~ x`", start)
        tokens.expect("~")
        self._variables[response] = 0
        # R reads `a + b > 1` as one condition on the sum, which nobody means.
        alone = not tokens.symbols_ahead() & {*_TERM_OPERATORS, "-"}
        terms = self._term_of(expression(tokens)) if alone and self._at_condition() else self._sum(0)
        if tokens.peek().kind != "end":
            arithmetic = tokens.peek().kind == "symbol" and tokens.symbol() not in "()~,|"
            raise tokens.error("Put arithmetic and comparisons in I()" if arithmetic else "Expected `+`")
        # R drops the response where it stands alone on the right.
        dropped = {1, *(self._term_of(e)[0] for e in self._groupings_in_dot())}
        expanded = sorted((variables_in(term) for term in terms if term not in dropped), key=len)
        used = {index for term in expanded for index in term}
        # A removed variable still drops the rows that lack it, as in R. But `. - id` must not ask for the column.
        kept = sorted(used if self._dot is not None else used | set(range(1, len(self._variables))))
        variables, place = list(self._variables), {index: place for place, index in enumerate(kept)}
        return Formula(
            response=response,
            variables=tuple(variables[index] for index in kept),
            terms=tuple(tuple(place[index] for index in term) for term in expanded),
            intercept=self._intercept,
            offsets=tuple(self._offsets),
            strata=tuple(self._strata),
            groups=tuple(self._groups),
        )

    def _response(self) -> Expr:
        """A response has no contrasts, so there an ordered factor is a factor."""
        self._tokens.in_response = True
        response = expression(self._tokens)
        self._tokens.in_response = False
        return response

    def _sum(self, depth: int) -> Terms:
        check_depth(self._tokens, depth)
        self._tokens.accept("+")
        terms = [] if self._tokens.symbol() == "-" else self._product(depth)
        while self._tokens.symbol() in ("+", "-"):
            if self._tokens.take().text == "+" and not self._tokens.accept("-"):
                terms = self._algebra.add(terms, self._product(depth))
            else:
                self._adding = not self._adding
                terms = self._algebra.remove(terms, self._product(depth))
                self._adding = not self._adding
        return terms

    def _product(self, depth: int, binding: int = 0) -> Terms:
        tokens, specials = self._tokens, self._specials_seen
        terms = self._power(depth)
        while tokens.symbol() in _PRODUCTS and _PRODUCTS[tokens.symbol()][0] > binding:
            operator = tokens.take()
            strength, operation = _PRODUCTS[operator.text]
            if operator.text != ":" and self._at_values() and tokens.peek().text not in ("0", "1"):
                raise tokens.error("Put arithmetic and comparisons in I()", operator.place)
            right = self._product(depth, strength)
            if not (terms and right and specials == self._specials_seen):
                message = "An interaction needs terms on both sides, not 0, 1, an offset, strata() or (1 | g)"
                raise tokens.error(message, operator.place)
            terms = operation(self._algebra, terms, right)
        return terms

    def _power(self, depth: int) -> Terms:
        terms = self._operand(depth)
        if self._tokens.symbol() != "^":
            return terms
        place = self._tokens.take().place
        power = atom(self._tokens, depth)
        if len(terms) < 2 or not isinstance(power, Number) or power.value not in range(2, 100):
            raise self._tokens.error("`^` crosses terms, as in (a + b)^2; for a power write I(x^2)", place)
        return self._algebra.power(terms, int(power.value))

    def _operand(self, depth: int) -> Terms:
        tokens = self._tokens
        token = tokens.peek()
        if tokens.accept("("):
            terms = self._enclosed(depth + 1)
            tokens.expect(")")
            return terms
        if token.kind == "name":
            if token.text == ".":
                return self._expand_dot()
            ahead = 2 * (token.text in ("stats", "survival") and tokens.symbol(1) == "::")
            name = tokens.peek(ahead)
            if name.kind == "name" and name.text in ("offset", "strata") and tokens.symbol(ahead + 1) == "(":
                return self._special(name.text, ahead + 2, depth + 1)
        if tokens.accept("!"):
            negated = call_of(Function.NOT, atom(tokens, depth + 1))
            if tokens.symbol() not in ("", ")"):
                raise tokens.error("R's `!` would take in all that follows; put the condition in I()", token.place)
            return self._term_of(negated)
        variable = atom(tokens, depth)
        if isinstance(variable, Number) and variable.value in (0, 1):
            self._intercept = bool(variable.value) == self._adding
            return []
        if not isinstance(variable, Column | Call) or variable == call_of(Function.NA):
            raise tokens.error("Expected a column; put an unusual name in `backticks`", token.place)
        return self._term_of(variable)

    def _enclosed(self, depth: int) -> Terms:
        tokens = self._tokens
        if (tokens.peek().kind, tokens.peek().text, tokens.symbol(1)) == ("number", "1", "|"):
            return self._random_intercept(depth)
        if self._at_condition():
            return self._term_of(expression(tokens, 0, depth))
        terms = self._sum(depth)
        if tokens.symbol() == "|":
            raise tokens.error(
                "Random slopes are not supported; the one random term is an intercept, (1 | g). "
                "For `or`, write I(a | b)"
            )
        return terms

    def _at_condition(self) -> bool:
        """Whether the rest of the present parentheses is one variable, such as `age > 65`, and not terms."""
        tokens = self._tokens
        membership = tokens.symbol(1) == "%in%" and self._at_values(2)
        return membership or tokens.symbol() == "!" or bool(tokens.symbols_ahead() & _CONDITIONS)

    def _at_values(self, ahead: int = 0) -> bool:
        token = self._tokens.peek(ahead)
        is_list = (token.kind, token.text, self._tokens.symbol(ahead + 1)) == ("name", "c", "(")
        return is_list or token.kind in ("number", "text")

    def _term_of(self, variable: Expr) -> Terms:
        if isinstance(variable, Column) and variable not in self._variables:
            variable = self._from_dot.get(column_key(variable.name), variable)
        return [1 << self._variables.setdefault(variable, len(self._variables))]

    def _expand_dot(self) -> Terms:
        place = self._tokens.take().place
        if self._columns is None:
            raise self._tokens.error("Name each column: `.` is only allowed in a fit", place)
        if self._dot is None:
            response, *named = self._variables
            left_side = {column_key(name) for name in columns_of(response)}
            columns = [name for name in self._columns() if column_key(name) not in left_side]
            if not columns:
                raise self._tokens.error("`.` finds no other column that every site permits", place)
            # A column keeps the spelling under which the formula first names it.
            self._from_dot = {column_key(v.name): v for v in named if isinstance(v, Column) and v.name not in columns}
            spelt = [self._from_dot.get(column_key(name), Column(name)) for name in columns]
            self._dot = self._algebra.add([], [self._term_of(column)[0] for column in spelt])
            self._from_dot = dict(zip(map(column_key, columns), spelt, strict=True))
        return self._dot

    def _groupings_in_dot(self) -> list[Expr]:
        groupings = (*self._strata, *self._groups)
        return [g for g in groupings if isinstance(g, Column) and column_key(g.name) in self._from_dot]

    def _special(self, name: str, length: int, depth: int) -> Terms:
        tokens = self._tokens
        if not self._adding:
            subtract = "An offset cannot be removed; write `+ offset(-x)` to subtract one"
            raise tokens.error(subtract if name == "offset" else "strata() cannot be removed; leave it out")
        for _ in range(length):
            tokens.take()
        if name == "offset":
            self._offsets[expression(tokens, 0, depth)] = None
        else:
            self._strata[self._grouping(expression, depth)] = None
            while tokens.accept(","):
                self._strata[self._grouping(expression, depth)] = None
        self._specials_seen += 1
        tokens.expect(")")
        return []

    def _random_intercept(self, depth: int) -> Terms:
        tokens = self._tokens
        if not self._adding:
            raise tokens.error("A random intercept cannot be removed; leave it out")
        tokens.take()
        tokens.take()
        self._groups[self._grouping(atom, depth)] = None
        if tokens.symbol() in ("/", ":"):
            raise tokens.error("Nested random effects are not supported; give one grouping, as in (1 | g)")
        self._specials_seen += 1
        return []

    def _grouping(self, parse: Callable[..., Expr], depth: int) -> Expr:
        place = self._tokens.peek().place
        expr = parse(self._tokens, depth=depth)
        if not isinstance(expr, Column | Call):
            raise self._tokens.error("Expected a column or site() to group the rows by", place)
        return expr
