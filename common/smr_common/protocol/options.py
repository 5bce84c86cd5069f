"""From the options that a person gives (flags, a spec file or Python arguments) to a checked `Fit`."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from smr_common.choices import LINKS_OF, FamilyName, Method, PartitionName
from smr_common.formula.parser import parse_formula
from smr_common.formula.tree import Formula
from smr_common.option_fields import converted, options_of
from smr_common.protocol.fit import Fit
from smr_common.protocol.fit_options import FitOptions
from smr_common.protocol.job import require

_PAPERS_BLOCKS = 256


def make_fit(formula: str, columns: Callable[[], Sequence[str]] | None = None, /, **options: object) -> Fit:
    return fit_of(formula, FitOptions.read(options), columns)


def fit_of(
    formula: str,
    options: FitOptions,
    columns: Callable[[], Sequence[str]] | None = None,
    expand: Callable[[Formula], Formula] = lambda parsed: parsed,
) -> Fit:
    """Apply the defaults that depend on other options, and refuse an option that would have no effect.

    What the formula leaves to the data stays open: `resolve_fit` settles it. `expand` writes out a plan's names.
    """
    given, partition = options.given, options.partition
    require("splits" not in given or partition.is_grid, "--splits needs --partition equal-depth or equal-width.")
    require(
        "blocks" not in given or partition in (PartitionName.TREE, PartitionName.KMEANS),
        "--blocks needs --partition tree or kmeans.",
    )
    require("theta" not in given or options.theta, "--theta must be positive. Leave it out to have it estimated.")
    require("rounds" not in given or options.rounds >= 1, "--rounds must be at least 1.")
    require("impute" not in given or options.impute, "--impute takes at least 2 imputations. 20 is usual.")
    parsed = expand(parse_formula(converted(formula, str, "formula"), columns))
    if parsed.is_survival:
        require(parsed.terms, "A Cox model needs a term. For curves, use `smr-server survival`.")
        options = options if "family" in given else replace(options, family=FamilyName.COX)
        parsed = replace(parsed, intercept=True)  # As in R, removing it changes nothing.
    require(not given >= {"epsilon", "seed"}, "--epsilon takes no --seed: noise that can be repeated protects nobody.")
    if "link" not in given:
        options = replace(options, link=LINKS_OF[options.family][0])
    if "blocks" not in given and options.method is not Method.SMR_EXACT:
        options = replace(options, blocks=_PAPERS_BLOCKS)
    require(
        "quadrature" not in given or options.quadrature >= 1,
        "--quadrature must be at least 1, which is the Laplace approximation.",
    )
    fit = Fit(parsed, **{name: getattr(options, name) for name in options_of(Fit)})
    return replace(fit, quadrature=1) if fit.integrates and not fit.quadrature else fit
