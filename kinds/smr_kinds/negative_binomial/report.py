"""The report is that of any GLM."""

from smr_kinds.glm.report import report_html

__all__ = ["report_html"]
