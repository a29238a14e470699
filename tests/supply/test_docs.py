import re
import tomllib
from pathlib import Path

import trialpace
from trialpace.records.settings.supply import SupplySettings
from trialpace.records.supply import DepotForecast
from trialpace.tasks.ingest.stock import read_stock

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "how-to" / "size-drug-supply.md").read_text(encoding="utf-8")


def test_the_examples_are_valid(tmp_path):
    plan, study = map(tomllib.loads, re.findall(r"```toml\n(.*?)```", PAGE, re.DOTALL))
    assert list(trialpace.supply(plan, runs=0).scenarios) == ["One list"]
    assert SupplySettings(**study["supply"]).depot_days("Americas") == (45, 30)
    (tmp_path / "stock.csv").write_text(re.findall(r"```csv\n(.*?)```", PAGE, re.DOTALL)[0])
    assert [line.kits for line in read_stock(tmp_path / "stock.csv").lines] == [64, 58, 40]


def test_every_key_of_a_depot_is_documented():
    page = (DOCS / "reference" / "python.md").read_text(encoding="utf-8")
    assert [key for key in DepotForecast.model_fields if f"`{key}`" not in page] == []
