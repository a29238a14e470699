"""Keeps a store written by this version, for later versions to open: python -m tests.store.keep_release"""

import lzma
import tempfile
from pathlib import Path

from tests.flows.portfolios import Study, configure, day
from trialpace.records.version import product_version

RELEASED = Path(__file__).parent / "released"


def main():
    with tempfile.TemporaryDirectory() as folder:
        study = Study(configure(Path(folder))).configure(f"deadline = {day(-60)}", model="auto")
        sites = "".join(f"{site},DEU,{day(29)}\n" for site in "ABC")
        (study.path / "sites.csv").write_text(f"site_id,country,activated_on\n{sites}")
        for ago, without in ((8, 0), (1, 0), (0, 10)):
            study.drop(ago, without=without)
            study.run()
        store = (study.path / "study.duckdb").read_bytes()
    RELEASED.mkdir(exist_ok=True)
    (RELEASED / f"{product_version()}.duckdb.xz").write_bytes(lzma.compress(store))


if __name__ == "__main__":
    main()
