"""One analysis serves every caller, and computes each thing once."""

from collections import Counter

import pandas as pd

import trialpace
from tests.support.worlds import date, world
from trialpace.tasks.analysis import Analysis, rewind
from trialpace.tasks.forecast import forecaster


def test_a_report_with_advice_and_supply_fits_and_tests_nothing_twice(monkeypatch):
    calls = Counter()

    def counted(name, function):
        def call(study, *arguments):
            calls[name, study.as_of.day, *arguments[1:2]] += 1
            return function(study, *arguments)

        return call

    for name in ("fit_model", "check_pace"):
        monkeypatch.setattr(forecaster, name, counted(name, getattr(forecaster, name)))
    settings = {"target": 900, "deadline": date(420), "supply": {"arms": 2}, "scenarios": {"a": {"pace": 2}}}
    analysis = world(0, sites=12, days=300).analysis(299, **settings)
    assert analysis.report.supply.depots
    assert set(calls.values()) == {1}
    assert analysis.predict() is analysis.predict()


def test_a_rewound_study_is_the_study_as_it_was_known_then():
    simulated = world(0, sites=12, days=300, opening_days=250)
    sites = simulated.sites.assign(
        activated_on=lambda table: table["activated_on"].mask(simulated.opens > 150)
    )
    then = simulated.analysis(150, sites=sites, target=900, entry_delay_days=0)
    later = simulated.analysis(299, target=900, pauses=[{"start": date(200), "end": date(210)}])
    assert Analysis(rewind(later.inputs, date(150))).forecast == then.forecast


def test_arguments_override_a_settings_file_key_by_key(tmp_path):
    file = tmp_path / "study.toml"
    file.write_text('target = 90\nmodel = "constant"\nseed = 4\n[export]\ndate = "when"\n')
    rows = pd.DataFrame({"when": [date(day) for day in range(40)], "place": ["A", "B"] * 20})
    result = trialpace.forecast(rows, seed=0, settings=file, export={"site": "place"}).to_dict()
    assert (result["target"], result["model"]["requested"], result["provenance"]["seed"]) == (
        90,
        "constant",
        0,
    )
    assert result["sites_open"] == 2
