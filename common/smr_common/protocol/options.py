"""From the options that a person gives (flags, a study file or Python arguments) to a checked `Fit`."""

from collections.abc import Sequence
from enum import StrEnum
from typing import TypedDict, TypeVar, Unpack

from smr_common.choices import LINKS_OF, FamilyName, LinkName, Method, PartitionName, Robust
from smr_common.errors import SmrError
from smr_common.formula.expressions import parse_expression
from smr_common.formula.parser import parse_formula
from smr_common.formula.tree import Column
from smr_common.protocol.job import Fit

_Choice = TypeVar("_Choice", bound=StrEnum)


class FitOptions(TypedDict, total=False):
    """The options of a fit, named and defaulted as the flags of `smr-server fit` are. None means the default."""

    family: str | None
    link: str | None
    theta: float | None
    weights: str | None
    where: str | None
    method: str | None
    partition: str | None
    blocks: int | None
    splits: int | None
    by: str | Sequence[str] | None
    rounds: int | None
    seed: int | None
    robust: str | bool | None
    level: float | None
    min_block_rows: int | None


def split_names(names: str | Sequence[str] | None) -> tuple[str, ...]:
    parts = names.split(",") if isinstance(names, str) else names or ()
    return tuple(dict.fromkeys(part.strip() for part in parts if part.strip()))


def make_fit(formula: str, **options: Unpack[FitOptions]) -> Fit:
    if unknown := options.keys() - FitOptions.__annotations__.keys():
        known = ", ".join(FitOptions.__annotations__)
        raise SmrError("options", f"Unknown option `{min(unknown)}`. The options are {known}.")
    family = _choose(FamilyName, "family", options.get("family"), FamilyName.GAUSSIAN)
    partition = _choose(PartitionName, "partition", options.get("partition"), PartitionName.TREE)
    weights, where, robust = options.get("weights"), options.get("where"), options.get("robust")
    if options.get("splits") is not None and not partition.is_grid:
        raise SmrError("options", "--splits needs --partition equal-depth or equal-width.")
    if options.get("blocks") is not None and partition not in (PartitionName.TREE, PartitionName.KMEANS):
        raise SmrError("options", "--blocks needs --partition tree or kmeans.")
    if (rounds := options.get("rounds")) is not None and rounds < 1:
        raise SmrError("options", "--rounds must be at least 1.")
    method = _choose(Method, "method", options.get("method"), Method.SMR_EXACT)
    # smr-exact is exact with any blocks, and larger ones are quicker and tell less. The others need small ones.
    blocks = (64 if method is Method.SMR_EXACT else 256) if (given := options.get("blocks")) is None else given
    numbers = ("theta", "splits", "rounds", "seed", "level", "min_block_rows")
    return Fit(
        formula=parse_formula(formula),
        family=family,
        link=_choose(LinkName, "link", options.get("link"), LINKS_OF[family][0]),
        weights=Column(weights.strip("`")) if weights else None,
        where=parse_expression(where) if where else None,
        method=method,
        blocks=blocks,
        partition=partition,
        by=split_names(options.get("by")),
        robust=Robust.HC1 if robust is True else _choose(Robust, "robust", robust or None, Robust.NONE),
        **{name: value for name, value in options.items() if name in numbers and value is not None},  # type: ignore[arg-type]
    )


def _choose(choices: type[_Choice], option: str, given: str | None, default: _Choice) -> _Choice:
    if given is None:
        return default
    for choice in choices:
        if choice.lower() == given.lower().replace("_", "-").replace(".", "-"):
            return choice
    raise SmrError("options", f"Unknown --{option} {given!r}. Choose from {', '.join(choices)}.")
