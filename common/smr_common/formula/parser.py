"""Parse `response ~ terms` and expand the terms as R's `terms.formula` does."""

from collections.abc import Iterable

from smr_common.formula.expressions import atom, check_depth, expression
from smr_common.formula.signatures import check_formula, columns_of
from smr_common.formula.tokens import Tokens
from smr_common.formula.tree import Call, Column, Expr, Formula, Number
from smr_common.limits import require_within

_Terms = list[frozenset[int]]


def parse_formula(text: str) -> Formula:
    formula = _Parser(Tokens(text)).formula()
    check_formula(formula)
    return formula


def _distinct(terms: Iterable[frozenset[int]]) -> _Terms:
    seen: dict[frozenset[int], None] = {}
    for term in terms:
        seen[term] = None
        require_within("terms", len(seen))
    return list(seen)


def _interact(left: _Terms, right: _Terms) -> _Terms:
    return _distinct(one | other for one in left for other in right)


class _Parser:
    def __init__(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self._variables: dict[Expr, int] = {}
        self._offsets: dict[Expr, None] = {}
        self._strata: dict[Expr, None] = {}
        self._groups: dict[Expr, None] = {}
        self._specials_seen = 0  # Offsets, strata and random intercepts, which cannot interact.
        self._intercept = True
        self._adding = True  # False inside what a `-` removes.

    def formula(self) -> Formula:
        tokens = self._tokens
        start = tokens.peek().place
        response = None if tokens.symbol() == "~" else expression(tokens)
        if response is None or not any(columns_of(response)):
            raise tokens.error("Expected a response, as in `y ~ x`", start)
        tokens.expect("~")
        self._variables[response] = 0
        terms = self._sum(0)
        if tokens.peek().kind != "end":
            arithmetic = tokens.peek().kind == "symbol" and tokens.symbol() not in "()~,|"
            raise tokens.error("Put arithmetic and comparisons in I()" if arithmetic else "Expected `+`")
        # R drops the response where it stands alone on the right.
        terms = sorted((term for term in terms if term != {0}), key=len)
        first = 0 if any(0 in term for term in terms) else 1
        return Formula(
            response=response,
            variables=tuple(self._variables)[first:],
            terms=tuple(tuple(index - first for index in sorted(term)) for term in terms),
            intercept=self._intercept,
            offsets=tuple(self._offsets),
            strata=tuple(self._strata),
            groups=tuple(self._groups),
        )

    def _sum(self, depth: int) -> _Terms:
        check_depth(self._tokens, depth)
        self._tokens.accept("+")
        terms = [] if self._tokens.symbol() == "-" else self._product(depth)
        while self._tokens.symbol() in ("+", "-"):
            if self._tokens.take().text == "+" and not self._tokens.accept("-"):
                terms = _distinct(terms + self._product(depth))
            else:
                self._adding = not self._adding
                removed = set(self._product(depth))
                self._adding = not self._adding
                terms = [term for term in terms if term not in removed]
        return terms

    def _product(self, depth: int) -> _Terms:
        specials = self._specials_seen
        terms = self._interaction(depth)
        while self._tokens.symbol() == "*":
            place = self._tokens.take().place
            right = self._interaction(depth)
            self._require_terms(terms and right and specials == self._specials_seen, place)
            terms = _distinct(terms + right + _interact(terms, right))
        return terms

    def _interaction(self, depth: int) -> _Terms:
        specials = self._specials_seen
        terms = self._power(depth)
        while self._tokens.symbol() == ":":
            place = self._tokens.take().place
            right = self._power(depth)
            self._require_terms(terms and right and specials == self._specials_seen, place)
            terms = _interact(terms, right)
        return terms

    def _require_terms(self, satisfied: object, place: int) -> None:
        if not satisfied:
            message = "An interaction needs terms on both sides, not 0, 1, an offset, strata() or (1 | g)"
            raise self._tokens.error(message, place)

    def _power(self, depth: int) -> _Terms:
        base = terms = self._operand(depth)
        if self._tokens.symbol() == "^":
            place = self._tokens.take().place
            power = atom(self._tokens, depth)
            if len(base) < 2 or not isinstance(power, Number) or power.value not in range(2, 100):
                raise self._tokens.error("`^` crosses terms, as in (a + b)^2; for a power write I(x^2)", place)
            for _ in range(min(int(power.value), len(base)) - 1):
                terms = _interact(base, terms)
        return terms

    def _operand(self, depth: int) -> _Terms:
        tokens = self._tokens
        token = tokens.peek()
        if (tokens.symbol(), tokens.peek(1).kind, tokens.peek(1).text, tokens.symbol(2)) == ("(", "number", "1", "|"):
            return self._random_intercept(depth)
        if (token.kind, token.text, tokens.symbol(1)) == ("name", "strata", "("):
            return self._stratify(depth)
        if tokens.accept("("):
            terms = self._sum(depth + 1)
            if tokens.symbol() == "|":
                raise tokens.error("Random slopes are not supported; the one random term is an intercept, (1 | g)")
            tokens.expect(")")
            return terms
        if (token.kind, token.text, tokens.symbol(1)) == ("name", "offset", "("):
            if not self._adding:
                raise tokens.error("An offset cannot be removed; write `+ offset(-x)` to subtract one")
            tokens.take()
            tokens.take()
            self._offsets[expression(tokens, 0, depth + 1)] = None
            self._specials_seen += 1
            tokens.expect(")")
            return []
        variable = atom(tokens, depth)
        if isinstance(variable, Number) and variable.value in (0, 1):
            self._intercept = bool(variable.value) == self._adding
            return []
        if token.kind in ("number", "text") or (token.text in ("TRUE", "FALSE", "Inf") and token.kind == "name"):
            raise tokens.error("Expected a column; put an unusual name in `backticks`", token.place)
        return [frozenset({self._variables.setdefault(variable, len(self._variables))})]

    def _random_intercept(self, depth: int) -> _Terms:
        tokens = self._tokens
        if not self._adding:
            raise tokens.error("A random intercept cannot be removed; leave it out")
        for _ in "(1|":
            tokens.take()
        place = tokens.peek().place
        group = atom(tokens, depth + 1)
        if tokens.symbol() in ("/", ":"):
            raise tokens.error("Nested random effects are not supported; give one grouping, as in (1 | g)")
        self._groups[self._grouping(group, place)] = None
        self._specials_seen += 1
        tokens.expect(")")
        return []

    def _stratify(self, depth: int) -> _Terms:
        tokens = self._tokens
        if not self._adding:
            raise tokens.error("strata() cannot be removed; leave it out")
        tokens.take()
        tokens.take()
        while True:
            place = tokens.peek().place
            self._strata[self._grouping(expression(tokens, 0, depth + 1), place)] = None
            if not tokens.accept(","):
                break
        self._specials_seen += 1
        tokens.expect(")")
        return []

    def _grouping(self, expr: Expr, place: int) -> Expr:
        if not isinstance(expr, Column | Call):
            raise self._tokens.error("Expected a column or site() to group the rows by", place)
        return expr
