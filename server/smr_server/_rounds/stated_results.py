"""Whether the result that an aggregator signed says all that the recomputed one does.

Figures must agree up to another machine's rounding. Warnings are compared by their codes, so their words may change.
A result from before there were codes must have as many warnings as its release can be held to.
"""

from collections import Counter
from math import isclose
from typing import Any

from smr_server._results.result import CODES_REVISION
from smr_server._results.warning_codes import WarningCode


def _scale(fields: dict[str, Any]) -> float:
    if "std_error" in fields:
        return float(fields["std_error"] or 0.0)
    return min(1.0, max((abs(value) for value in fields.values() if isinstance(value, int | float)), default=0.0))


def _agrees(stated: Any, ours: Any, scale: float) -> bool:
    if isinstance(stated, dict) and isinstance(ours, dict):
        scale = _scale(ours)
        return stated.keys() == ours.keys() and all(_agrees(stated[name], ours[name], scale) for name in ours)
    if isinstance(stated, list) and isinstance(ours, list):
        scale = max((abs(value) for value in ours if isinstance(value, float)), default=0.0)
        return len(stated) == len(ours) and all(_agrees(a, b, scale) for a, b in zip(stated, ours, strict=True))
    if isinstance(stated, float) and isinstance(ours, float):
        return isclose(stated, ours, rel_tol=1e-6, abs_tol=1e-8 * scale)
    return bool(stated == ours)


_CODES = "warning_codes"


def first_difference(stated: Any, ours: dict[str, Any], revision: int) -> str | None:
    """`ours` has its warnings' codes. `revision` is the least that the job's aggregator can have had."""
    if not isinstance(stated, dict):
        return "it is no result"
    if odd := sorted((stated.keys() ^ ours.keys()) - {_CODES}):
        return f"`{odd[0]}` is {'left out' if odd[0] in ours else 'no field of it'}"
    if lacking := _warnings_left_out(stated, ours, revision):
        return f"it leaves out a warning, of: {', '.join(lacking)}"
    differing = [name for name in corrections(stated, ours) if name != "warnings"]
    return f"`{differing[0]}` differs" if differing else None


def corrections(stated: dict[str, Any], ours: dict[str, Any]) -> list[str]:
    """Name the fields in which today's result differs from the stated one."""
    scale = _scale(ours)
    return [name for name in ours if name in stated and name != _CODES and not _agrees(stated[name], ours[name], scale)]


def _warnings_left_out(stated: dict[str, Any], ours: dict[str, Any], revision: int) -> list[str]:
    texts, codes = (own if isinstance(own := stated.get(name), list) else list[Any]() for name in ("warnings", _CODES))
    least = max(revision, CODES_REVISION) if _CODES in stated else revision
    known = [code for code in ours.get(_CODES, ()) if WarningCode(code).revision <= least]
    if _CODES in stated:
        said = Counter(str(code) for code, _ in zip(codes, texts, strict=False))
        return list(Counter(known) - said)
    return known if len(texts) < len(known) else []
