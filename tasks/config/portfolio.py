"""Opens a portfolio on disk: says where things are, and reads its settings."""

import datetime as dt
import glob
import shlex
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote
from zoneinfo import ZoneInfo

from trialpace.records.errors import InputError
from trialpace.records.settings.portfolio import DEFAULT_SENDER, PortfolioSettings
from trialpace.records.settings.study import StudySettings
from trialpace.records.wording import did_you_mean
from trialpace.tasks.config.parsing import load_toml, merged, parse_settings, read_toml
from trialpace.tasks.config.settings import study_settings
from trialpace.tasks.files import locked, write_atomically


@dataclass(frozen=True)
class Storage:
    """A store with its lock. Each study has one, as has the portfolio for its mail."""

    store: Path
    state_folder: Path

    @property
    def lock(self) -> Path:
        return self.state_folder / "store.lock"


@dataclass(frozen=True)
class Portfolio:
    root: Path
    settings: PortfolioSettings
    fault: str | None = None
    """What is wrong with portfolio.toml. `settings` are then its last good ones, and serve only to alert."""

    @property
    def outbox(self) -> Path:
        return self.root / "outbox"

    @property
    def index_page(self) -> Path:
        return self.root / "reports" / "index.html"

    @property
    def editions(self) -> Path:
        """Gives the folder of the countries' pages. It is not under reports/, which shows every country."""
        return self.root / "countries"

    @property
    def storage(self) -> Storage:
        return Storage(self.root / ".trialpace" / "portfolio.duckdb", self.root / ".trialpace")

    def local(self, moment: dt.datetime) -> dt.datetime:
        zone = self.settings.schedule.timezone
        return moment.astimezone(ZoneInfo(zone) if zone else None)

    def command(self, name: str, *arguments: object) -> str:
        """Writes a command on this portfolio as a remedy gives it, ready to be pasted into a shell."""
        return shlex.join(["trialpace", name, str(self.root), *map(str, arguments)])

    def studies(self) -> list["StudyFolder"]:
        """Lists the studies. A folder with an inbox but no study.toml counts, so that it fails aloud."""
        return [
            StudyFolder(self, folder.name)
            for folder in sorted((self.root / "studies").iterdir())
            if not folder.name.startswith(".") and _is_study(folder)
        ]

    def study(self, study_id: str) -> "StudyFolder":
        folder = self.root / "studies" / study_id
        if folder.name == study_id and not study_id.startswith(".") and _is_study(folder):
            return StudyFolder(self, study_id)
        close = did_you_mean(study_id, [study.id for study in self.studies()])
        remedy = close or " A study's id is the name of its folder there."
        raise InputError(f'{self.root / "studies"}: there is no study "{study_id}".{remedy}')


@dataclass(frozen=True)
class StudyFolder:
    portfolio: Portfolio
    id: str

    @property
    def path(self) -> Path:
        return self.portfolio.root / "studies" / self.id

    @property
    def inbox(self) -> Path:
        return self.path / "inbox"

    @property
    def site_list(self) -> Path:
        return self.path / "sites.csv"

    @property
    def stock_file(self) -> Path:
        return self.path / "stock.csv"

    @property
    def held_page(self) -> Path:
        """Gives the page that awaits review. It is not under reports/, which recipients may read."""
        return self.path / "held.html"

    @property
    def reports(self) -> Path:
        return self.portfolio.root / "reports" / self.id

    def edition_page(self, country: str) -> Path:
        return self.portfolio.editions / safe_name(country) / f"{self.id}.html"

    @property
    def edition_pages(self) -> list[Path]:
        """Lists the countries' pages of this study that exist."""
        return list(self.portfolio.editions.glob(f"*/{glob.escape(self.id)}.html"))

    @property
    def storage(self) -> Storage:
        return Storage(self.path / "study.duckdb", self.path / ".trialpace")

    def settings(self) -> StudySettings:
        if self.portfolio.fault:
            raise InputError(self.portfolio.fault)
        values = merged(self.portfolio.settings.defaults, read_toml(self.path / "study.toml"))
        return study_settings(values, self.path, f"studies/{self.id}/study.toml")


def safe_name(text: str) -> str:
    """Makes a file's name of any text, such that no two texts share one."""
    return quote(text, safe="").replace(".", "%2E")


def open_portfolio(path: str | Path) -> Portfolio:
    root = Path(path).expanduser().resolve()
    if not (root / "studies").is_dir():
        raise InputError(
            f"{path} is not a portfolio: it has no studies folder. Check the path, or add a first study "
            f"with: trialpace init {shlex.quote(str(path))} ID --export FILE --target N"
        )
    file = root / "portfolio.toml"
    settings = load_toml(file, PortfolioSettings) if file.exists() else PortfolioSettings()
    # Each study may name its own owner for a shadow mode that is the default.
    stand_ins = {"target": 1, "owner": DEFAULT_SENDER}
    parse_settings({**stand_ins, **settings.defaults, "plan": None}, StudySettings, f"{file}, [defaults]")
    return Portfolio(root, settings)


def open_unattended(path: str | Path) -> Portfolio:
    """Opens a portfolio where nobody would see an error, and keeps a copy of its settings.

    If they become faulty, every study fails with that fault, and the copy says how to mail the alerts.
    """
    root = Path(path).expanduser().resolve()
    file, copy = root / "portfolio.toml", root / ".trialpace" / "last-good.toml"
    try:
        portfolio = open_portfolio(path)
    except InputError as error:
        if not (copy.exists() and (root / "studies").is_dir()):
            raise
        return Portfolio(root, load_toml(copy, PortfolioSettings), str(error))
    with suppress(OSError, InputError):
        text = file.read_bytes()
        if not copy.exists() or copy.read_bytes() != text:
            with locked(copy.with_suffix(".lock"), wait_seconds=0):
                write_atomically(copy, text)
    return portfolio


def _is_study(folder: Path) -> bool:
    try:
        return (folder / "study.toml").exists() or (folder / "inbox").is_dir()
    except PermissionError:
        return True
