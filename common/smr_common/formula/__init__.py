"""The closed formula language: its tree, parser, checks, design columns and evaluation."""

from smr_common.formula.traits import is_tailored, revision_of

__all__ = ["is_tailored", "revision_of"]
