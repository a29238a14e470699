"""Turns a sample export into a study of a portfolio."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from trialpace.api.check import Check, check_export
from trialpace.records.errors import InputError
from trialpace.records.finding import Finding, blocking
from trialpace.records.settings.portfolio import PortfolioSettings
from trialpace.records.settings.study import StudySettings
from trialpace.tasks.config.new_study import free_folder, study_toml, write_study
from trialpace.tasks.config.parsing import parse_settings
from trialpace.tasks.config.portfolio import Portfolio, StudyFolder, open_portfolio
from trialpace.tasks.sources.fetching import fetch_sample


def add_study(
    portfolio: Path, study_id: str, exports: Sequence[Path], values: Mapping[str, Any], sites: Path | None
) -> tuple[Path, Check]:
    """Writes a new study's folder, and says how its export was read. `values` are keys of study.toml.

    With a source among them, its newest export takes the place of `exports`. No study is added unless the
    export would be accepted.
    """
    folder = free_folder(portfolio, study_id)
    settings = parse_settings(values, StudySettings, "trialpace init")
    written = settings.model_dump(exclude_defaults=True)
    with TemporaryDirectory(prefix="trialpace-") as scratch:
        from_source: tuple[Finding, ...] = ()
        if source := settings.source:
            is_new = not (portfolio / "studies").is_dir()
            home = Portfolio(portfolio, PortfolioSettings()) if is_new else open_portfolio(portfolio)
            fetched = fetch_sample(StudyFolder(home, study_id), settings, Path(scratch), _read_block)
            exports, from_source = fetched.files, fetched.findings
            written["source"] = source.model_dump(exclude_defaults=True)
        result = check_export(exports, settings.export, sites, as_in_an_inbox=True)
        if errors := blocking(result.findings):
            raise InputError(" ".join([*(error.message for error in errors), "No study was added."]))
        toml = study_toml(written, result.export)
        write_study(folder, toml, exports, (sites, result.sites) if sites and result.sites else None)
    return folder, replace(result, findings=(*result.findings, *from_source))


def _read_block(name: str) -> str | None:
    """Loads Prefect only for a secret that is not in the environment."""
    from trialpace.flows.runtime.blocks import read_block

    return read_block(name)
