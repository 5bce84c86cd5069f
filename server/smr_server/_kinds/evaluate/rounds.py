"""Check that each party's rows suit the model, then join their bins."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import isnan, nan, sqrt

import numpy as np

from smr_common.arrays import Floats, Ints
from smr_common.formula.spelling import spell
from smr_common.kinds.evaluate import releases as sums
from smr_common.kinds.evaluate.releases import BinSums, Concordance, Ranking, read_sums
from smr_common.kinds.evaluate.task import VALIDATION_REVISION, EvaluateModel
from smr_common.protocol.messages import Description, Query, Sums
from smr_common.protocol.wire.envelopes import rejected
from smr_common.statistics.glm import Glm
from smr_server._kinds.evaluate.discrimination import Classes, roc_of
from smr_server._kinds.evaluate.result import OVERALL, Bin, Evaluated, Performance, Threshold
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.applied_models import describe_rows, model_warnings, unseen_warnings
from smr_server._rounds.dialogue import Dialogue, Parties

_BINS = 10


@dataclass(frozen=True)
class _Party:
    description: Description
    sums: Sums
    external: bool

    @cached_property
    def read(self) -> tuple[BinSums, Ranking | None]:
        return read_sums(self.sums, self.description.rows)

    @cached_property
    def classes(self) -> Classes:
        bins, ranking = self.read
        assert ranking  # The form of a binary model's answer has it.
        return Classes.of(bins, ranking)


def run(task: EvaluateModel, parties: Parties) -> Dialogue[Evaluated]:
    descriptions = yield from describe_rows(task, parties)
    answers = yield from parties.require(Query(task.plan(parties.min_block_rows), 1, sums.SUBJECT), Sums)
    found = {
        name: _Party(description, answers[name], not set(parties.pools.get(name, (name,))) & set(task.fit_sites))
        for name, description in descriptions.items()
    }
    measure = _concordance if task.is_survival else partial(_performance, task, parties.revision)
    sites = {name: measure(name, [party]) for name, party in found.items()}
    fit = task.fit
    return Evaluated(
        **vars(measure(OVERALL, list(found.values()))),
        job=parties.job,
        fit=task.fit_job,
        formula=fit.title(),
        family=fit.family,
        link=fit.link,
        weights=spell(fit.weights) if fit.weights else None,
        where=spell(fit.where) if fit.where else None,
        sites=tuple(
            replace(own, members=parties.pools.get(name), rows_filtered=descriptions[name].rows_filtered or None)
            for name, own in sites.items()
        ),
    ).with_warnings(*unseen_warnings(task, descriptions), *_warnings(task, sites))


def _counted(name: str, parties: Sequence[_Party]) -> Performance:
    return Performance(
        name=name,
        rows=sum(party.description.rows for party in parties),
        rows_dropped=sum(party.description.rows_dropped for party in parties),
        fitted=nan,
        observed=nan,
        residual=nan,
        external=all(party.external for party in parties),
        bins=(),
    )


def _concordance(name: str, parties: Sequence[_Party]) -> Performance:
    pairs, shares, errors = np.hstack([np.array(Concordance(*party.sums.arrays)) for party in parties])
    if min(pairs.min(), shares.min(), errors.min()) < 0 or shares.max() > 1:
        raise rejected("a concordance that is no share")
    weights = pairs / (pairs.sum() or nan)
    error = float(np.linalg.norm(weights * errors))
    return replace(_counted(name, parties), concordance=float(weights @ shares), concordance_std_error=error)


def _performance(task: EvaluateModel, revision: int, name: str, parties: Sequence[_Party]) -> Performance:
    bins = BinSums(*map(np.concatenate, zip(*(party.read[0] for party in parties), strict=True)))
    whole, mean_square = _bin(task, bins, np.arange(len(bins.rows))), float(bins.squares.sum() / bins.weight.sum())
    gathered = _gathered(bins)
    found = replace(
        _counted(name, parties),
        fitted=whole.fitted,
        observed=whole.observed,
        residual=whole.residual,
        bins=tuple(_bin(task, bins, members) for members in gathered),
    )
    if not task.is_binary:
        return replace(found, rmse=sqrt(mean_square))
    roc = roc_of([party.classes for party in parties])
    error = roc.std_error if roc and task.fit.weights is None else nan
    found = replace(
        found, auc=roc.area if roc else nan, auc_std_error=error, brier=mean_square, roc=roc.points if roc else None
    )
    if revision < VALIDATION_REVISION:
        return found
    if roc is None:
        return replace(found, gini=nan, ks=nan, thresholds=())
    edges = roc.edges([float(bins.weight[members].sum()) for members in gathered])
    thresholds = tuple(_threshold(task, score, above, roc.above[:, 0]) for score, above in edges)
    return replace(found, gini=2 * roc.area - 1, ks=roc.ks, thresholds=thresholds)


def _threshold(task: EvaluateModel, score: float, above: Floats, totals: Floats) -> Threshold:
    below, fitted = totals - above, Glm(task.fit.family, task.fit.link).mean(np.array([score]))[0][0]
    with np.errstate(all="ignore"):
        shares = above[1] / totals[1], below[0] / totals[0], above[1] / above.sum(), below[0] / below.sum()
    return Threshold(float(fitted), *map(float, shares))


def _gathered(bins: BinSums) -> list[Ints]:
    """Put the parties' bins in the order of their mean fitted values, and gather them into ten of about one size."""
    place = np.unique([float(f"{value:.9e}") for value in bins.fitted / bins.weight], return_inverse=True)[1]
    sizes, targets = np.bincount(place, bins.rows), []
    target, held, left = 0, 0.0, float(bins.rows.sum())
    for rows in sizes.tolist():
        if held and held + rows / 2 > left / (_BINS - target):
            target, held, left = target + 1, 0.0, left - held
        targets.append(target)
        held += rows
    return [np.flatnonzero(np.array(targets)[place] == own) for own in range(target + 1)]


def _bin(task: EvaluateModel, bins: BinSums, members: Ints) -> Bin:
    """A standard error needs weights that count trials. For a binary model it is the one that the model implies."""
    rows, weight, fitted, outcome = (float(array[members].sum()) for array in bins[:4])
    fitted, outcome = fitted / weight, outcome / weight
    if task.is_binary:
        observed, residual, variance = outcome, outcome - fitted, fitted * (1 - fitted) / weight
    else:
        observed, residual = fitted + outcome, outcome
        variance = (float(bins.squares[members].sum()) / weight - residual**2) / max(1.0, rows - 1)
    return Bin(int(rows), fitted, observed, residual, sqrt(max(0.0, variance)) if task.fit.weights is None else None)


def _warnings(task: EvaluateModel, sites: Mapping[str, Performance]) -> Iterator[Caution]:
    yield from model_warnings(task)
    if constant := [name for name, own in sites.items() if task.is_binary and own.roc is None]:
        yield WarningCode.ONE_OUTCOME.saying(
            f"All rows have the same outcome at {', '.join(constant[:12])}, so there is no AUC there."
        )
    if unpaired := [name for name, own in sites.items() if isnan(own.concordance or 0.0)]:
        yield WarningCode.NO_EVENTS.saying(
            f"No event at {', '.join(unpaired[:12])} can be compared with another row, so it has no concordance."
        )
    if coarse := [name for name, own in sites.items() if len(own.bins) == 1]:
        yield WarningCode.COARSE_BINS.saying(
            f"The rows at {', '.join(coarse[:12])} form a single bin, which shows no trend in calibration."
        )
