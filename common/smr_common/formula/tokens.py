"""Cut a formula's text into tokens, and point at a place in it."""

import re
from dataclasses import dataclass

from smr_common.errors import SmrError
from smr_common.formula.spelling import NAME
from smr_common.limits import require_within

_TOKEN = re.compile(
    rf"""(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?L?)
    | (?P<name>{NAME.pattern})
    | `(?P<quoted>(?:[^`\\]|\\.)+)`
    | (?P<text>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    | (?P<symbol>%%|%/%|%in%|<=|>=|==|!=|\*\*|&&|\|\||::|[-+*/^:~()<>!&|,=])""",
    re.VERBOSE,
)
_SYNONYMS = {"**": "^", "&&": "&", "||": "|"}
_CONTEXT = 60


@dataclass(frozen=True)
class Token:
    kind: str  # A group of _TOKEN, or "end".
    text: str
    place: int


class Tokens:
    in_response = False

    def __init__(self, source: str) -> None:
        require_within("formula_characters", len(source))
        self._source = source
        self._tokens: list[Token] = []
        place = 0
        while place < len(source):
            if source[place].isspace():
                place += 1
                continue
            found = _TOKEN.match(source, place)
            if found is None:
                unclosed = source[place] in "`'\""
                alone = "name a column alone, as `age` for `d$age`, and " * (source[place] in "$[")
                advice = f"; {alone}put an unusual column name in `backticks`"
                raise self.error("This quote is not closed" if unclosed else f"Unexpected character{advice}", place)
            kind = str(found.lastgroup)
            text = found[kind][1:-1] if kind == "text" else found[kind]
            text = _SYNONYMS.get(text, text) if kind == "symbol" else re.sub(r"\\(.)", r"\1", text)
            self._tokens.append(Token(kind, text, place))
            place = found.end()
        self._tokens.append(Token("end", "", len(source.rstrip())))
        self._at = 0
        self._closes: dict[int, int] = {}  # The `)` of each `(`.
        opened = []
        for at, token in enumerate(self._tokens):
            if (token.kind, token.text) == ("symbol", "("):
                opened.append(at)
            elif (token.kind, token.text) == ("symbol", ")") and opened:
                self._closes[opened.pop()] = at

    def peek(self, ahead: int = 0) -> Token:
        return self._tokens[min(self._at + ahead, len(self._tokens) - 1)]

    def symbol(self, ahead: int = 0) -> str:
        """Return the coming token's text if it is a symbol, else the empty string."""
        token = self.peek(ahead)
        return token.text if token.kind == "symbol" else ""

    def symbols_ahead(self) -> set[str]:
        """Return the symbols up to the end of the present parentheses, without those in inner ones."""
        found: set[str] = set()
        at = self._at
        while at < len(self._tokens) and (self._tokens[at].kind, self._tokens[at].text) != ("symbol", ")"):
            if self._tokens[at].kind == "symbol":
                found.add(self._tokens[at].text)
            at = self._closes.get(at, at) + 1
        return found

    def take(self) -> Token:
        token = self.peek()
        self._at += 1
        return token

    def accept(self, symbol: str) -> bool:
        found = self.symbol() == symbol
        self._at += found
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.error(f"Expected `{symbol}`")

    def error(self, message: str, place: int | None = None) -> SmrError:
        place = self.peek().place if place is None else place
        start = max(0, place - _CONTEXT)
        line = "".join(c if c.isprintable() else " " for c in self._source[start : place + _CONTEXT])
        pointer = " " * (place - start) + "^"
        return SmrError("formula", f"{message.rstrip('.')} (character {place + 1}):\n  {line}\n  {pointer}")
