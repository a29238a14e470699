"""Records in; HTML, plain text and charts out. Nothing here computes a statistic.

The same records always give the same bytes. Only a mail with a chart imports matplotlib.
"""

from trialpace.reports.alert import alert_mail
from trialpace.reports.portfolio import digest_mail, portfolio_page
from trialpace.reports.study import study_mail, study_page, study_text

__all__ = ["alert_mail", "digest_mail", "portfolio_page", "study_mail", "study_page", "study_text"]
