"""The page is that of any Table 1."""

from smr_kinds.describe.report import report_html

__all__ = ["report_html"]
