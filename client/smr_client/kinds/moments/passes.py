"""Passes over a site's rows for power sums, and for what the rules need to know of them."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TypeVar

import numpy as np

from smr_client.design.frames import Model, frame_of
from smr_client.design.hashing import Hashes
from smr_client.design.matrix import Matrix
from smr_client.design.people import ByPerson
from smr_client.design.pieces import Piece
from smr_client.reducer import Reduced, Reducer
from smr_client.work.model_work import ModelWork
from smr_common.arrays import Floats
from smr_common.formula.spelling import spell
from smr_common.formula.values import Factor
from smr_common.refusals import Code, Refusal
from smr_common.statistics.scoring import inverse_root

_Part = TypeVar("_Part")
Visit = Callable[[Floats, Hashes | None], _Part]  # Takes a variable's values in a piece, and their people.


def scan(rows: ModelWork, visits: Mapping[int, Visit[_Part]]) -> Iterator[tuple[_Part, ...]]:
    """Yield the pieces' parts for each visit in turn. The keys are places among the model's variables."""
    return zip(*rows.table.executor.map(partial(_visit, rows.model, dict(visits)), rows.pieces), strict=True)


def _visit(model: Model, visits: dict[int, Visit[_Part]], piece: Piece) -> list[_Part]:
    frame, found = frame_of(model, piece), []
    for place, visit in visits.items():
        values = frame.variables[place]
        if isinstance(values, Factor):
            raise Refusal(Code.WRONG_KIND, spell(model.fit.formula.variables[place]), "Text has no moments.")
        with np.errstate(all="ignore"):
            found.append(visit(values.data, frame.units))
    return found


def total(x: Floats, units: Hashes | None) -> Floats:
    return np.array([x.sum()])


def deviation(mean: float, x: Floats, units: Hashes | None) -> Floats:
    return np.array([np.abs(x - mean).sum()])


def powers(key: str, name: str, mean: float, scale: float, degree: int, x: Floats, units: Hashes | None) -> Reduced:
    """Sum the X'X of a polynomial in the scaled deviations, as `key`."""
    sums = Reducer(units, Matrix.of(np.vander((x - mean) / scale, degree + 1, increasing=True).T))
    sums.watch(f"deviations {key}", x - mean, label=name)
    sums.add(key, np.ones(len(x)), 2)
    return sums.done()


def power_sums(gram: Floats) -> Floats:
    """Return those from the zeroth power to twice the degree."""
    return np.append(gram[0], gram[1:, -1])


def leverages(mean: float, scale: float, sums: Floats, x: Floats, units: Hashes | None) -> ByPerson:
    """Return each person's in the polynomial whose X'X holds the party's `power_sums`."""
    exponents = np.arange(len(sums) // 2 + 1)
    root = inverse_root(sums[exponents[:, None] + exponents])
    return ByPerson.of(units, [np.square(np.vander((x - mean) / scale, len(root), increasing=True) @ root).sum(axis=1)])
