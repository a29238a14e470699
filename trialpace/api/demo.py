"""Makes the demo's portfolio."""

import datetime as dt
from pathlib import Path

from trialpace.api.running import backfill
from trialpace.tasks.config.portfolio import Portfolio, open_portfolio
from trialpace.tasks.demo import BAD_STUDY, PAST_EXPORTS, STUDIES, write_demo
from trialpace.tasks.failures import explained

__all__ = ["BAD_STUDY", "STUDIES", "simulate_portfolio"]


def simulate_portfolio(folder: Path) -> Portfolio:
    """Writes simulated studies with their past reports, and leaves the newest exports for a run."""
    with explained():
        write_demo(folder, dt.date.today())
    portfolio = open_portfolio(folder)
    for study in map(portfolio.study, STUDIES):
        backfill(study, study.path / PAST_EXPORTS, 7)
    return portfolio
