"""Gives the days on which a study's sites are open, past and to come."""

import numpy as np

from trialpace.core.forecast.open_sites import OpenSites
from trialpace.core.recruitment import NEVER
from trialpace.tasks.forecast.forecaster import Forecaster
from trialpace.tasks.forecast.prediction import StudyPrediction
from trialpace.tasks.forecast.study import Study


def open_sites(
    forecaster: Forecaster, prediction: StudyPrediction | None, *, until_full: bool
) -> tuple[OpenSites, Study]:
    """Returns the sites of the baseline's futures, and the study whose `countries` they are numbered by.

    With `until_full`, a site that has reached a cap has closed. Otherwise only the site list closes one.
    """
    study, screening = forecaster.study, forecaster.screening
    if prediction:
        study = forecaster.sources()[0].fitted.study
    elif screening and not screening.unused_because:
        study = screening.screenings
    listed = np.nan_to_num(study.sites["closed"].to_numpy(dtype=float) - study.first_day + 1, nan=NEVER)
    closes = np.asarray(study.closes if until_full else listed, dtype=np.float64) - study.days
    opens = np.where(study.named & (study.opens < NEVER), study.opens - study.days, np.inf)
    openings = prediction.enrollment.cohorts[0][0].openings if prediction else ()
    return OpenSites.of(opens, closes, study.site_country, openings), study
