"""Turns records into pages, mail, plain text and charts. Nothing here computes a statistic.

The same records always give the same bytes. Only a mail with a chart imports matplotlib.
"""

from trialpace.reports.alert import alert_mail
from trialpace.reports.comparison import comparison_page, comparison_text
from trialpace.reports.portfolio import digest_mail, portfolio_page
from trialpace.reports.sections.what_if import scenario_line
from trialpace.reports.study import study_mail, study_page, study_text

__all__ = [
    "alert_mail",
    "comparison_page",
    "comparison_text",
    "digest_mail",
    "portfolio_page",
    "scenario_line",
    "study_mail",
    "study_page",
    "study_text",
]
