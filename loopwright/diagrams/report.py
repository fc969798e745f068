"""A released path to the report, which `Diagram.report` also writes."""

from loopwright.views.report import write_report

__all__ = ["write_report"]
