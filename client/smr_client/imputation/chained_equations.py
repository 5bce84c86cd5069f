"""Impute several columns in turn, each from all the others (van Buuren and Groothuis-Oudshoorn, 2011).

A number gets predictive mean matching, and a factor one logistic regression for each level against the rarer ones.
Each model's parameters are drawn from their posterior, so that the sets differ by all that is not known. The result is
a donor for each missing value: a row whose own value takes its place.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from smr_client.design.hashing import hash_rows
from smr_client.executors import map_in_threads
from smr_common.arrays import Floats, Ints
from smr_common.choices import FamilyName, LinkName
from smr_common.statistics.glm import Glm
from smr_common.statistics.scoring import DenseDesign, fisher_scoring

ITERATIONS = 10
_LOGISTIC = Glm(FamilyName.BINOMIAL, LinkName.LOGIT)
_POISSON = Glm(FamilyName.POISSON, LinkName.LOG)
_RIDGE = 0.1  # In rows. It only keeps a model with more predictors than rows from failing.
_PRIOR_TRIALS = 2.0  # Half are events. For each logistic coefficient, that is a prior with a deviation of about 1.8.


@dataclass(frozen=True)
class Target:
    """A column to impute. NaN is missing."""

    values: Floats  # A number, or a factor's classes from 0, the commonest first.
    is_factor: bool


def impute(
    predictors: Floats,
    targets: Sequence[Target],
    people: Ints | None,
    nearest: int,
    sets: int,
    secret: bytes,
    *,
    is_survival: bool = False,
) -> list[Ints]:
    """Return for each target the (sets, missing values) of donors. `predictors` is (columns, rows), and complete.
    With `is_survival`, its first two are the event and the cumulative hazard.

    The seed follows from the secret and from every input. So the same problem has the same draws, in any order of the
    rows, and a problem that differs at all has unrelated ones. Related ones could differ in a single row.
    """
    inputs = np.vstack([predictors, *(np.nan_to_num(own.values, nan=np.inf) for own in targets)])
    order = np.argsort(hash_rows(inputs), kind="stable")
    digest = hashlib.blake2b(np.take(inputs + 0.0, order, axis=1).data, key=secret)
    digest.update(b"%d %d %d" % (sets, nearest, people is None))
    ordered = [Target(own.values[order], own.is_factor) for own in targets]
    known = _with_expected_events(predictors[:, order]) if is_survival else predictors[:, order]
    run = partial(_one_set, *_matrix(known, ordered), None if people is None else people[order], nearest)
    found = [*map_in_threads(run, np.random.SeedSequence(int.from_bytes(digest.digest())).spawn(sets))]
    places = (np.argsort(order[np.isnan(own.values)]) for own in ordered)
    return [np.array([order[donors[at][own]] for donors in found], dtype=np.int32) for at, own in enumerate(places)]


def _with_expected_events(predictors: Floats) -> Floats:
    """Add each row's own cumulative hazard, given its complete covariates, by a Poisson model.

    A covariate's mean is nearly linear in the event less that. With only the hazard of all rows, strong effects are
    pulled towards 0.
    """
    (event, hazard), x = predictors[:2], _matrix(predictors[2:], ())[0]
    used, prior = hazard > 0, np.eye(x.shape[1])
    y, offset = np.append(event[used], np.ones(len(prior))), np.append(np.log(hazard[used]), np.zeros(len(prior)))
    design = DenseDesign(np.vstack([x[used], prior]))
    beta = fisher_scoring(_POISSON, design, y, np.ones(len(y)), offset, np.zeros(len(prior)), tolerance=0.1)[0]
    return np.vstack([predictors, hazard * np.exp(np.where(used, x @ beta, 0.0))])


@dataclass(frozen=True)
class _Column:
    target: Target
    span: slice  # Its columns of the matrix.
    missing: Ints
    observed: Ints


def _matrix(predictors: Floats, targets: Sequence[Target]) -> tuple[Floats, list[_Column]]:
    """Return (rows, columns): ones, the predictors, and then each target's own, which are NaN where it is missing."""
    blocks, columns = [np.ones((1, predictors.shape[1])), predictors], list[_Column]()
    for target in targets:
        values, start = target.values, sum(map(len, blocks))
        lacks = np.isnan(values)
        dummies = values == np.arange(1, np.nanmax(values) + 1)[:, None] if target.is_factor else values[None]
        blocks.append(np.where(lacks, np.nan, dummies))
        columns.append(
            _Column(target, slice(start, start + len(dummies)), np.flatnonzero(lacks), np.flatnonzero(~lacks))
        )
    x = np.vstack(blocks)
    for column in x[1:]:
        is_dummy = np.isin(column[~np.isnan(column)], (0, 1)).all()
        column -= np.nanmean(column)
        column /= 1.0 if is_dummy else np.nanstd(column) or 1.0
    return np.ascontiguousarray(x.T), columns


def _one_set(
    start: Floats, columns: Sequence[_Column], people: Ints | None, nearest: int, seed: np.random.SeedSequence
) -> list[Ints]:
    rng, x = np.random.default_rng(seed), start.copy()
    donors = [rng.choice(column.observed, len(column.missing)) for column in columns]
    for column, own in zip(columns, donors, strict=True):
        x[column.missing, column.span] = x[own, column.span]
    gram, estimates = x.T @ x, [dict[int, Floats]() for _ in columns]
    for _ in range(ITERATIONS if len(columns) > 1 else 1):
        for place, column in enumerate(columns):
            rows = x.take(column.missing, axis=0)
            gram -= rows.T @ rows
            if column.target.is_factor:
                donors[place] = _by_logistic_models(x, column, estimates[place], rng)
            else:
                donors[place] = _by_matching(x, gram, column, _one_each(column.observed, people, rng), nearest, rng)
            rows[:, column.span] = x[column.missing, column.span] = x[donors[place], column.span]
            gram += rows.T @ rows
    return donors


def _one_each(rows: Ints, people: Ints | None, rng: np.random.Generator) -> Ints:
    """Return one row of each person, so that the nearest donors are different people."""
    if people is None:
        return rows
    shuffled = rng.permutation(rows)
    return np.asarray(np.sort(shuffled[np.unique(people[shuffled], return_index=True)[1]]))


def _by_matching(x: Floats, gram: Floats, column: _Column, pool: Ints, nearest: int, rng: np.random.Generator) -> Ints:
    """Match each row's mean under drawn coefficients to the donors' means under the estimate. `gram` is the donors'."""
    own = column.span.start
    others = np.delete(np.arange(len(gram)), own)
    root = np.linalg.inv(np.linalg.cholesky(gram[np.ix_(others, others)] + _RIDGE * np.eye(len(others)))).T
    explained = gram[own, others] @ root
    variance = max(0.0, gram[own, own] - explained @ explained) / rng.chisquare(
        max(1, len(column.observed) - len(others))
    )
    estimate, drawn = np.zeros((2, len(gram)))
    estimate[others] = root @ explained
    drawn[others] = root @ (explained + np.sqrt(variance) * rng.standard_normal(len(others)))
    means = (x @ estimate).take(pool).round(10)
    order = np.argsort(means)
    means, wanted = means.take(order), x.take(column.missing, axis=0) @ drawn
    first = ((means[:-nearest] + means[nearest:]) / 2).searchsorted(wanted)
    chosen = first + rng.integers(nearest, size=len(wanted))
    equal = means[1:] == means[:-1]
    is_tied = np.append(equal, False) | np.append(False, equal)
    if (in_tie := is_tied[chosen]).any():
        # Equal means, as with only factors to go by: any such donor will do, under a Bayesian bootstrap.
        tied = np.flatnonzero(is_tied)
        low, high = (means[tied].searchsorted(means[chosen[in_tie]], side) for side in ("left", "right"))
        # A quick sort's order of ties depends on the processor.
        order[tied] = order[tied][np.lexsort((order[tied], means[tied]))]
        mass = np.append(0.0, np.cumsum(rng.exponential(size=len(tied))))
        chosen[in_tie] = tied[(mass.searchsorted(rng.uniform(mass[low], mass[high]), "right") - 1).clip(low, high - 1)]
    return np.asarray(pool[order[chosen]])


def _by_logistic_models(x: Floats, column: _Column, estimates: dict[int, Floats], rng: np.random.Generator) -> Ints:
    """`estimates` keeps each level's from one iteration to the next."""
    others, classes = np.delete(x, column.span, axis=1), column.target.values
    prior, donors = np.eye(others.shape[1]), np.empty_like(column.missing)
    rows, waiting = column.observed, np.arange(len(donors))
    for level in range(int(classes[rows].max()) + 1):
        has_level, takes = classes[rows] == level, np.ones(len(waiting), dtype=bool)
        if len(waiting) and not has_level.all():
            design = DenseDesign(np.vstack([others.take(rows, axis=0), prior]))
            y = np.append(has_level, np.full(len(prior), 0.5))
            weight = np.concatenate([np.ones(len(rows) + 1), np.full(len(prior) - 1, _PRIOR_TRIALS)])
            start = estimates.get(level, np.zeros(len(prior)))
            beta = estimates[level] = fisher_scoring(_LOGISTIC, design, y, weight, 0 * y, start, tolerance=0.3)[0]
            information = design.gram(_LOGISTIC.weights(design.times(beta), y, weight)[1]) + 1e-6 * prior
            drawn = beta + np.linalg.solve(np.linalg.cholesky(information).T, rng.standard_normal(len(beta)))
            takes = others.take(column.missing[waiting], axis=0) @ drawn > rng.logistic(size=len(waiting))
        donors[waiting[takes]] = rng.choice(rows[has_level], int(takes.sum()))
        rows, waiting = rows[~has_level], waiting[~takes]
    return donors
