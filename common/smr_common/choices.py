"""The named options of a fit. This module stays light, because the command lines import it."""

from enum import StrEnum


class FamilyName(StrEnum):
    GAUSSIAN = "gaussian"
    BINOMIAL = "binomial"
    POISSON = "poisson"
    GAMMA = "gamma"
    INVERSE_GAUSSIAN = "inverse-gaussian"
    QUASIBINOMIAL = "quasibinomial"
    QUASIPOISSON = "quasipoisson"
    NEGATIVE_BINOMIAL = "negative-binomial"
    COX = "cox"
    ORDINAL = "ordinal"
    MULTINOMIAL = "multinomial"

    @property
    def has_categories(self) -> bool:
        return self in (FamilyName.ORDINAL, FamilyName.MULTINOMIAL)

    @property
    def has_dispersion(self) -> bool:
        """Whether a fit estimates one."""
        free = (FamilyName.GAUSSIAN, FamilyName.GAMMA, FamilyName.INVERSE_GAUSSIAN)
        return self in (*free, FamilyName.QUASIBINOMIAL, FamilyName.QUASIPOISSON)

    @property
    def is_binomial(self) -> bool:
        return self in (FamilyName.BINOMIAL, FamilyName.QUASIBINOMIAL)


class LinkName(StrEnum):
    IDENTITY = "identity"
    LOGIT = "logit"
    PROBIT = "probit"
    CLOGLOG = "cloglog"
    LOGLOG = "loglog"
    CAUCHIT = "cauchit"
    LOG = "log"
    INVERSE = "inverse"
    INVERSE_SQUARED = "inverse-squared"


class Method(StrEnum):
    SMR_EXACT = "smr-exact"
    SMR = "smr"
    MR = "mr"
    MEDIAN = "median"
    MIDPOINT = "midpoint"


class PartitionName(StrEnum):
    TREE = "tree"
    KMEANS = "kmeans"
    EQUAL_DEPTH = "equal-depth"
    EQUAL_WIDTH = "equal-width"
    DISTINCT = "distinct"
    FILES = "files"

    @property
    def is_grid(self) -> bool:
        return self in (PartitionName.EQUAL_DEPTH, PartitionName.EQUAL_WIDTH)


class Robust(StrEnum):
    NONE = "none"
    HC0 = "HC0"
    HC1 = "HC1"


_L = LinkName
_BINARY = (_L.LOGIT, _L.PROBIT, _L.CLOGLOG, _L.LOGLOG, _L.CAUCHIT, _L.LOG, _L.IDENTITY)
_COUNT = (_L.LOG, _L.IDENTITY)

# The first link of each family is its default.
LINKS_OF = {
    FamilyName.GAUSSIAN: (_L.IDENTITY, _L.LOG, _L.INVERSE),
    FamilyName.BINOMIAL: _BINARY,
    FamilyName.POISSON: _COUNT,
    FamilyName.GAMMA: (_L.INVERSE, _L.LOG, _L.IDENTITY),
    FamilyName.INVERSE_GAUSSIAN: (_L.INVERSE_SQUARED, _L.INVERSE, _L.LOG, _L.IDENTITY),
    FamilyName.QUASIBINOMIAL: _BINARY,
    FamilyName.QUASIPOISSON: _COUNT,
    FamilyName.NEGATIVE_BINOMIAL: _COUNT,
    FamilyName.COX: (_L.LOG,),
    FamilyName.ORDINAL: (_L.LOGIT, _L.PROBIT, _L.CLOGLOG, _L.LOGLOG),
    FamilyName.MULTINOMIAL: (_L.LOGIT,),
}


class JobKind(StrEnum):
    """Each is a folder or a module of this name in the `kinds` of all three packages."""

    BUDGET = "budget"
    COLUMNS = "columns"
    COX = "cox"
    DESCRIBE = "describe"
    EVALUATE = "evaluate"
    GLM = "glm"
    MARGINS = "margins"
    MIXED = "mixed"
    MOMENTS = "moments"
    MULTINOMIAL = "multinomial"
    NEGATIVE_BINOMIAL = "negative_binomial"
    NOISY_GLM = "noisy_glm"
    ORDINAL = "ordinal"
    PRIVATE_DESCRIBE = "private_describe"
    SURVIVAL = "survival"
