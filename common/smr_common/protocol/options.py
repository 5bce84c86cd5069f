"""From the options that a person gives (flags, a study file or Python arguments) to a checked `Fit`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from smr_common.choices import LINKS_OF, FamilyName, Method, PartitionName
from smr_common.formula.parser import parse_formula
from smr_common.option_fields import converted, read_options
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import require

_PAPERS_BLOCKS = 256


def make_fit(formula: str, columns: Callable[[], Sequence[str]] | None = None, /, **options: Any) -> Fit:
    """Apply the defaults that depend on other options, and refuse an option that would have no effect.

    What the formula leaves to the data stays open: `resolve_fit` settles it.
    """
    given = read_options(Fit, options)
    partition = given.get("partition", Fit.partition)
    require("splits" not in given or partition.is_grid, "--splits needs --partition equal-depth or equal-width.")
    require(
        "blocks" not in given or partition in (PartitionName.TREE, PartitionName.KMEANS),
        "--blocks needs --partition tree or kmeans.",
    )
    require(given.get("theta", 1) != 0, "--theta must be positive. Leave it out to have it estimated.")
    require(given.get("rounds", 1) >= 1, "--rounds must be at least 1.")
    parsed = parse_formula(converted(formula, str, "formula"), columns)
    if parsed.is_survival:
        require(parsed.terms, "A Cox model needs a term. For curves, use `smr-server survival`.")
        given.setdefault("family", FamilyName.COX)
        parsed = replace(parsed, intercept=True)  # As in R, removing it changes nothing.
    require(
        not given.keys() >= {"epsilon", "seed"},
        "--epsilon takes no --seed: noise that can be repeated protects nobody.",
    )
    given.setdefault("link", LINKS_OF[given.get("family", Fit.family)][0])
    if given.get("method", Fit.method) is not Method.SMR_EXACT:
        given.setdefault("blocks", _PAPERS_BLOCKS)
    require(given.get("quadrature", 1) >= 1, "--quadrature must be at least 1, which is the Laplace approximation.")
    fit = Fit(parsed, **given)
    return replace(fit, quadrature=1) if fit.integrates and not fit.quadrature else fit
