"""The one place where rows are added up for a release. Each sum comes with the most that one person holds of it.

A kind of job gives a `Reducer` a weight for each row, and says whether to add it up as it is, times the design, or
times the design twice. Every such weight becomes a load, which the rules then test. The gate takes sums only as
`Vouched`, which only this module can make, so a kind cannot leave its evidence out or swap its sums afterwards.

A load that a kind `watch`es may not pass `max_row_share`. Any other may reach `max_leverage`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import InitVar, dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smr_client.design.hashing import Hashes
from smr_client.design.matrix import Matrix
from smr_client.design.people import ByPerson
from smr_client.evidence import Load, SquaredLoad
from smr_common.arrays import Bools, Floats, Ints
from smr_common.protocol.fixed_point import LARGEST
from smr_common.protocol.messages import Summary, Sums, Totals

Shapes = Mapping[str, tuple[int, ...]]
Place = tuple[int | slice, ...]
_SEAL = object()
_FIRST = np.zeros(1, dtype=np.intp)


class Runs(NamedTuple):
    """Rows that are sorted by block."""

    starts: Ints
    blocks: Ints  # Of each run.
    size: int  # How many blocks there are in all.


class Holding(NamedTuple):
    """A load's total and the most that one person holds, for each block or for all rows."""

    total: Floats
    largest: Floats
    strict: bool = False
    label: str = ""  # What a refusal calls it, if not as the rest.


class _Rule(NamedTuple):
    strict: bool
    by_block: bool
    label: str = ""


_OVERALL, _IN_BLOCKS = _Rule(False, by_block=False), _Rule(False, by_block=True)


class _TileLoad(NamedTuple):
    weights: Floats
    sizes: Floats  # `weights` itself, if none is negative.
    totals: Floats  # Of the sizes: for each run if the rule is by block, or else one.
    rule: _Rule


@dataclass(frozen=True)
class Vouched:
    message: Summary | Totals | Sums
    loads: Sequence[Load]
    seal: InitVar[object]

    def __post_init__(self, seal: object) -> None:
        if seal is not _SEAL:
            raise TypeError("Only `Reduced.vouch` makes these.")


@dataclass(frozen=True)
class Reduced:
    """Sums over some rows, with their loads. `Reduced()` is that of a member of a pool that has no rows."""

    sums: Mapping[str, Floats] = field(default_factory=dict)
    by_block: Mapping[str, Floats] = field(default_factory=dict)  # The first axis runs over `_blocks`.
    highest: Mapping[str, Floats] = field(default_factory=dict)  # Likewise, but maxima.
    _blocks: Ints = field(default_factory=lambda: _FIRST)
    _rules: Mapping[str, _Rule] = field(default_factory=dict)  # Of each load in `_people`.
    _people: ByPerson | None = None
    _settled: Mapping[str, Holding] = field(default_factory=dict)  # Loads to which no more rows will be added.

    @classmethod
    def join(cls, parts: Iterable["Reduced"]) -> "Reduced":
        """Add up what one function found in different rows. Blocks then come in their order, each once."""
        whole, sums = cls(), dict[str, Floats]()

        def people() -> Iterator[ByPerson]:
            nonlocal whole, sums
            for part in parts:
                assert part._people
                whole = whole if whole._rules else part._blank(part._people.size)
                whole._absorb(part, part._blocks)
                sums = _added(sums, part.sums)
                yield part._people

        joined = ByPerson.join(people())
        return replace(whole, sums=sums, _people=joined) if whole._rules else whole

    @classmethod
    def mean(cls, parts: Iterable["Reduced"]) -> "Reduced":
        """Average what one function found in several versions of the same rows. No person's mean passes `largest`."""
        every = [(part.sums, part.shares) for part in parts]
        sums = {name: np.mean([own[name] for own, _ in every], axis=0) for name in every[0][0]}
        shares = {}
        for name, first in every[0][1].items():
            total, largest = np.mean([(own[name].total, own[name].largest) for _, own in every], axis=0)
            shares[name] = first._replace(total=total, largest=largest)
        return cls(sums, _settled=shares)

    def regrouped(self, targets: Ints) -> "Reduced":
        """Return the same once each block has become the one that `targets` has in its place."""
        merged = self._blank(int(targets.max()) + 1)
        merged._absorb(self, targets)
        return replace(merged, sums=self.sums, _people=self._people and self._people.regrouped(targets))

    def _blank(self, size: int) -> "Reduced":
        by_block = {name: np.zeros((size, *own.shape[1:])) for name, own in self.by_block.items()}
        highest = {name: np.full(size, -np.inf) for name in self.highest}
        return replace(self, sums={}, by_block=by_block, highest=highest, _blocks=np.arange(size))

    def _absorb(self, part: "Reduced", targets: Ints) -> None:
        for how, own, other in ((np.add, self.by_block, part.by_block), (np.maximum, self.highest, part.highest)):
            for name, array in own.items():
                if len(array) == len(targets) == 1:  # Far quicker.
                    how(array, other[name], out=array)
                else:
                    how.at(array, targets, other[name])

    def __or__(self, other: "Reduced") -> "Reduced":
        """Take in what another pass over the same rows found. Sums of one name add up."""
        settled = dict(self._settled)
        for name, share in other.shares.items():
            settled[_unused(name, {**self._rules, **settled})] = share
        return replace(self, sums=_added(self.sums, other.sums), _settled=settled)

    @cached_property
    def shares(self) -> dict[str, Holding]:
        found = {}
        if people := self._people:
            by_block = people.totals, people.largest
            if people.size > 1 and not all(rule.by_block for rule in self._rules.values()):
                people = people.regrouped(np.zeros(people.size, dtype=np.intp))
            whole = by_block if people is self._people else (people.totals, people.largest)
            for place, (name, rule) in enumerate(self._rules.items()):
                totals, largest = by_block if rule.by_block else whole
                found[name] = Holding(totals[place], largest[place], rule.strict, rule.label)
        return found | dict(self._settled)

    @property
    def in_range(self) -> bool:
        """Whether all is finite, and small enough for a pool to add up."""
        return all((np.abs(array) < LARGEST / 2**10).all() for array in self._arrays())

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(array).all() for array in self._arrays())

    def _arrays(self) -> list[Floats]:
        return [*self.sums.values(), *self.by_block.values(), *(share.total for share in self.shares.values())]

    def watching(self, name: str, sizes: Floats, holders: Ints, label: str = "", beside: float = 0.0) -> "Reduced":
        """Add a load that has one size for each group of rows, such as a cluster or a risk set.

        Groups with the same number in `holders` are one person's. -1 marks a group so large that it may dominate.
        """
        largest = np.bincount(holders + 1, sizes)[1:].max(initial=0.0, keepdims=True).astype(np.float64)
        share = Holding(sizes.sum(keepdims=True) + beside, largest, label=label)
        return replace(self, _settled={**self._settled, _unused(name, {**self._rules, **self._settled}): share})

    def with_groups(
        self,
        name: str,
        holders: Ints,
        weights: Floats,
        *vectors: Floats,
        at: Place = (),
        root: Floats | None = None,
        label: str = "",
    ) -> "Reduced":
        """Add a term for each group: its weight, times one or two `vectors` of (groups, k). Two give a symmetric sum.

        A term's size is measured against the sums beside it, or with `root` as the vectors times that, by themselves.
        """
        value = _group_sum(weights, *vectors)
        sums = _added(self.sums, {name: _placed(np.zeros_like(self.sums[name]), at, value) if at else value})
        sizes = np.abs(weights)
        for vector in vectors:
            sizes = sizes * np.linalg.norm(vector if root is None else vector @ root, axis=1)
        beside = self.sums.values() if vectors else [self.sums.get(name, np.zeros(1))]
        more = sum(float(np.abs(array).sum()) for array in beside) if root is None else 0.0
        return replace(self, sums=sums).watching(name, sizes, holders, label, more)

    def derived(self, change: Callable[[Mapping[str, Floats]], Mapping[str, Floats]]) -> "Reduced":
        """Return these loads with further sums, which `change` must work out from sums alone."""
        return replace(self, sums={**self.sums, **change(self.sums)})

    def standing_in(self, name: str, told: Floats, kept: Bools) -> "Reduced":
        """Put `told` in the place of a sum by block. Its load stays only in the blocks that are `kept`."""
        share = self.shares.get(name, Holding(0 * told, 0 * told))
        settled = {**self._settled, name: share._replace(largest=share.largest * kept)}
        return replace(self, by_block={**self.by_block, name: told}, _settled=settled)

    def loads(self, label: str, totals: Mapping[str, Floats] | None = None) -> dict[str, Load]:
        """`totals` are a pool's. A load that has none there is held against the site's own, which is no larger."""
        return {
            name: (Load if strict else SquaredLoad)(own_label or label, (totals or {}).get(name, total), largest)
            for name, (total, largest, strict, own_label) in self.shares.items()
        }

    def vouch(
        self,
        write: Callable[["Reduced"], Summary | Totals | Sums],
        label: str,
        totals: Mapping[str, Floats] | None = None,
    ) -> Vouched:
        """`write` makes the message from these sums. `label` is what a refusal calls them."""
        return Vouched(write(self), [*self.loads(label, totals).values()], _SEAL)


class Reducer:
    """Adds up one tile of rows. `shapes` are those of the sums that are put together from parts."""

    def __init__(
        self,
        units: Hashes | None,
        matrix: Matrix | None = None,
        shapes: Shapes | None = None,
        columns: slice = slice(None),
        runs: Runs | None = None,
    ) -> None:
        self._units, self._matrix, self._columns, self._runs = units, matrix, columns, runs or Runs(_FIRST, _FIRST, 1)
        self._sums = {name: np.zeros(shape) for name, shape in (shapes or {}).items()}
        self._by_block: dict[str, Floats] = {}
        self._highest: dict[str, Floats] = {}
        self._loads: dict[str, _TileLoad] = {}

    def watch(self, name: str, weights: Floats, strict: bool = True, label: str = "") -> None:
        """Make these weights a load in each block, whether or not a sum takes them."""
        self._load(name, weights, _Rule(strict, True, label))

    def add(self, name: str, weights: Floats, power: int = 0, at: Place = ()) -> None:
        """Add up the weights, times so many copies of each row of the design. A place off the diagonal is mirrored."""
        load, matrix, used = self._load(name, weights, _OVERALL), self._matrix, self._columns
        if not power:
            value = (load.totals if load.sizes is weights else weights).sum(keepdims=True)
        elif not (matrix and len(weights)):
            value = np.zeros((len(range(matrix.width if matrix else 0)[used]),) * power)
        elif power == 1:
            value = matrix.transposed_times(weights)[used]
        else:
            value = (matrix.gram if load.sizes is weights else matrix.signed_gram)(weights)[used, used]
        if at:
            _placed(self._sums[name], at, value)
        else:
            self._sums[name] = self._sums[name] + value if name in self._sums else value

    def add_by_block(self, name: str, weights: Floats, power: int = 0) -> None:
        load, starts = self._load(name, weights, _IN_BLOCKS), self._runs.starts
        if power and self._matrix:
            self._by_block[name] = self._matrix.run_sums(weights, starts)
        else:
            self._by_block[name] = load.totals if load.sizes is weights else np.add.reduceat(weights, starts)

    def add_moments(self, w: Floats, r: Floats) -> None:
        """Add `w_x` and `r_x` by block, and the `information`. One product gives all three."""
        assert self._matrix
        for name, weights in (("w_x", w), ("r_x", r)):
            self._load(name, weights, _IN_BLOCKS)
        *by_block, self._sums["information"] = self._matrix.moments(w, r, self._runs.starts)
        self._by_block |= zip(("w_x", "r_x"), by_block, strict=True)

    def count_by_block(self, name: str, values: Floats) -> None:
        """Add up what is no load, since it leaves only as a count, or coarsely rounded."""
        self._by_block[name] = np.add.reduceat(values, self._runs.starts)

    def note_highest(self, name: str, values: Floats) -> None:
        """Find each block's greatest value, for the site's own use."""
        self._highest[name] = np.maximum.reduceat(values, self._runs.starts)

    def done(self) -> Reduced:
        rules = {name: load.rule for name, load in self._loads.items()}
        return Reduced(self._sums, self._by_block, self._highest, self._runs.blocks, rules, self._by_person())

    def _load(self, name: str, weights: Floats, rule: _Rule) -> _TileLoad:
        """Return the load of these very weights, which the first use of them makes."""
        for load in self._loads.values():
            if load.weights is weights:
                return load
        sizes = weights if np.minimum.reduce(weights, initial=0.0) >= 0 else np.abs(weights)
        load = self._loads[_unused(name, self._loads)] = _TileLoad(
            weights, sizes, self._over(np.add, sizes, rule), rule
        )
        return load

    def _over(self, how: np.ufunc, sizes: Floats, rule: _Rule) -> Floats:
        starts = self._runs.starts if rule.by_block else _FIRST
        found: Floats = how.reduceat(sizes, starts) if len(sizes) else np.zeros(1)
        return found

    def _by_person(self) -> ByPerson:
        (starts, blocks, size), loads = self._runs, self._loads.values()
        if self._units is not None:
            groups = np.repeat(blocks, np.diff(starts, append=len(self._units)))
            return ByPerson.of(self._units, [load.sizes for load in loads], groups, size)
        totals, largest = np.zeros((2, len(loads), len(starts)))
        for place, (_, sizes, own, rule) in enumerate(loads):
            totals[place, : len(own)], largest[place, : len(own)] = own, self._over(np.maximum, sizes, rule)
        return ByPerson(size, blocks.astype(np.int32), None, totals, np.zeros(len(starts)), largest)


def _group_sum(weights: Floats, *vectors: Floats) -> Floats:
    if len(vectors) < 2:
        return weights @ vectors[0] if vectors else weights.sum(keepdims=True)
    product = (vectors[0].T * weights) @ vectors[1]
    return (product + product.T) / 2


def _unused(name: str, taken: Mapping[str, object]) -> str:
    return f"{name} {len(taken)}" if name in taken else name


def _added(one: Mapping[str, Floats], other: Mapping[str, Floats]) -> dict[str, Floats]:
    return {**one, **other, **{name: one[name] + other[name] for name in one.keys() & other.keys()}}


def _placed(total: Floats, at: Place, value: Floats) -> Floats:
    value = np.reshape(value, np.shape(total[at]))
    total[at] += value
    if len(at) > 1 and at[-1] != at[-2]:
        total[(*at[:-2], at[-1], at[-2])] += value.T
    return total
