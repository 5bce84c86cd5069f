"""--epsilon and the options that go with it, for any kind of job that takes them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from math import isfinite
from typing import Any

from smr_common.errors import SmrError
from smr_common.formula.bases import lacks_constants
from smr_common.formula.columns import ColumnKind, column_key
from smr_common.formula.levels import fixed_levels
from smr_common.formula.signatures import calls_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Call, Column, Expr, Function
from smr_common.formula.usage import kind_of, kinds_by_use, unwrapped
from smr_common.limits import LIMITS, require_within
from smr_common.option_fields import option
from smr_common.protocol.job import require
from smr_common.protocol.privacy import LEAST_DELTA, LEAST_EPSILON, MOST_DELTA, MOST_EPSILON, Usage

_FORM = "--bounds takes NAME=LOW:HIGH for each number, as in age=18:100,bmi=12:60."
_ENTRY = re.compile(r"(?P<name>.+?)=(?P<ends>[^=,:]+:[^=,:]+)(?:,|$)", re.DOTALL)
_LARGEST = 1e50


@dataclass(frozen=True)
class Bound:
    name: str  # A column, or a whole expression as it is spelt.
    low: float
    high: float

    def __post_init__(self) -> None:
        require_within("formula_characters", len(self.name))
        usable = max(abs(self.low), abs(self.high)) < _LARGEST and self.high - self.low > 1 / _LARGEST
        require(usable, f"The bounds of `{self.name[:60]}` must be finite, with LOW under HIGH. {_FORM}")


def _key(name: str) -> str:
    return column_key(re.sub(r"\s", "", name) if "(" in name else name.strip("` "))


def bound_of(expr: Expr, bounds: Sequence[Bound]) -> Bound | None:
    names = {_key(each.name if isinstance(each, Column) else spell(each)) for each in (expr, unwrapped(expr))}
    return next((bound for bound in bounds if _key(bound.name) in names), None)


def read_bounds(given: str | Mapping[str, Any]) -> tuple[Bound, ...]:
    if isinstance(given, str):
        require_within("formula_characters", len(given))
        entries, at = [], 0
        while given[at:].strip():
            match = _ENTRY.match(given, at)
            if not match or ("(" not in match["name"] and "`" not in match["name"] and "," in match["name"]):
                raise SmrError("options", _FORM)
            entries.append((match["name"].strip(), match["ends"]))
            at = match.end()
    else:
        entries = [(str(name), ends) for name, ends in given.items()]
    try:
        pairs = [(name, ends.split(":") if isinstance(ends, str) else ends) for name, ends in entries]
        bounds = tuple(Bound(name, float(low), float(high)) for name, (low, high) in pairs)
    except (TypeError, ValueError, OverflowError):
        raise SmrError("options", _FORM) from None
    require(len({_key(bound.name) for bound in bounds}) == len(bounds), "--bounds names a column twice.")
    return bounds


def _epsilon(value: float) -> float:
    usable = isfinite(value) and LEAST_EPSILON <= value <= MOST_EPSILON
    require(usable, f"--epsilon must be from {LEAST_EPSILON} to {MOST_EPSILON:,.0f}. A usual choice is 1.")
    return value


def _delta(value: float) -> float:
    require(LEAST_DELTA <= value <= MOST_DELTA, f"--delta must be from {LEAST_DELTA} to {MOST_DELTA}, as 1e-6 is.")
    return value


def _colluders(value: int) -> int:
    require(1 <= value <= LIMITS.sites, f"--colluders must be from 1 to {LIMITS.sites}.")
    return value


def epsilon_option() -> Any:
    return option(0.0, float, "E", "Add noise, so that all that sites send is differentially private.", _epsilon)


def delta_option() -> Any:
    return option(0.0, float, "D", "With --epsilon. Default: 1e-6.", _delta)


def bounds_option() -> Any:
    text = "With --epsilon: each number's usual range, as in age=18:100,bmi=12:60."
    return option((), str | dict[str, str | list[float]], "NAME=LOW:HIGH", text, read_bounds)


def colluders_option() -> Any:
    text = "With --epsilon: size a pool's noise for this many colluding members. Default: 1."
    return option(0, int, "N", text, _colluders)


def check_noise_options(epsilon: float, delta: float, bounds: Sequence[Bound], colluders: int) -> None:
    """0 stands for an option that was not given."""
    if epsilon == 0:
        require(not (delta or bounds or colluders), "--delta, --bounds and --colluders need --epsilon.")
        return
    _epsilon(epsilon)
    _delta(delta or MOST_DELTA)
    _colluders(colluders or 1)
    require_within("terms", len(bounds))


def missing_bounds(names: Iterable[str], given: Sequence[Bound], advice: str = "") -> SmrError:
    wanted = list(dict.fromkeys(names))
    entries = [f"{bound.name}={bound.low:g}:{bound.high:g}" for bound in given] + [
        f"{name}=LOW:HIGH" for name in wanted
    ]
    text = ",".join(entries)
    typed = text if re.fullmatch(r"[\w.,:=+-]+", text) else f"'{text}'"
    return SmrError(
        "missing-bounds",
        f"With --epsilon, {', '.join(f'`{name}`' for name in wanted)} need(s) bounds. Type --bounds {typed}, "
        f"with a range that you know without looking at the data. {advice}".strip(),
    )


def is_site(expr: Expr) -> bool:
    return isinstance(expr, Call) and expr.function is Function.SITE


def usage_of(variables: Sequence[Expr], numbers: Sequence[Expr], bounds: Sequence[Bound]) -> Usage:
    """A variable that is a bare column is a number if it has bounds. `numbers` are responses, offsets and filters."""
    for call in (call for expr in (*variables, *numbers) for call in calls_of(expr) if lacks_constants(call)):
        raise SmrError(
            "options",
            f"`{spell(call)}` needs exact figures from the data, which --epsilon rules out. Write its numbers out, "
            "as in I((age - 50) / 10), poly(age, 2, raw = TRUE) or ns(age, knots = 50, Boundary.knots = c(18, 100)).",
        )
    uses = [(expr, ColumnKind.NUMBER if bound_of(expr, bounds) else ColumnKind.TEXT) for expr in variables]
    kinds = kinds_by_use([*uses, *((expr, ColumnKind.NUMBER) for expr in numbers)])
    for expr in (expr for expr in variables if kind_of(expr, kinds) is ColumnKind.DATE):
        raise SmrError("options", f"`{spell(expr)}` is a date. Use year(), quarter(), month() or weekday() of it.")
    labelled = [expr for expr in variables if kind_of(expr, kinds) is ColumnKind.TEXT]
    factors = tuple(dict.fromkeys(expr for expr in labelled if not (fixed_levels(expr) or is_site(expr))))
    return Usage(kinds, factors, tuple(inner for inner in map(unwrapped, factors) if isinstance(inner, Column)))
