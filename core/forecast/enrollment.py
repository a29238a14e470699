"""The one place where a fit becomes simulated futures.

    rates → expected subjects → arrivals → enrollment

`expected` says what each draw of the rates expects of each step, `arrivals` draws the subjects, and this
module stops them at the caps of countries and cohorts. A what-if keeps the random numbers: new sites add
arrivals of their own, and a closing, a pause or another pace changes what the same numbers stand for.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from trialpace.core.arrays import FloatArray, IntArray
from trialpace.core.forecast.arrivals import Arrivals, ByCountry
from trialpace.core.forecast.futures import (
    Days,
    Futures,
    even_phases,
    in_each_draw,
    running_totals,
    share_out,
)
from trialpace.core.whole_numbers import apportion

Name = TypeVar("Name")


class Enrollment:
    """The subjects to come of a study. Its cohorts, countries and sites add up to it in every draw."""

    def __init__(
        self,
        cohorts: Sequence[Sequence[Arrivals]],
        cohort_room: Sequence[float],
        country_room: Mapping[str, int],
    ) -> None:
        """Takes each cohort's arrivals, and how many more subjects the caps allow.

        A study without cohorts is one cohort. Its own sites' arrivals come first, then those of a what-if.
        """
        self.cohorts, self._paths = cohorts, [None, *country_room]
        self._longest_split: dict[int, list[ByCountry]] = {}
        first = cohorts[0][0]
        come = np.zeros((len(cohorts), len(self._paths), *first.rates.pace_by_step.shape), dtype=np.int64)
        offered = np.zeros_like(come)
        for cohort, arrivals in enumerate(cohorts):
            for one in arrivals:
                for summed, paths in zip((come, offered), one.paths, strict=True):
                    for name, subjects in paths.items():
                        summed[cohort, self._paths.index(name)] += subjects
        offered += come
        _stop_at_caps(come, offered, np.array(cohort_room), np.array([np.inf, *country_room.values()]))
        groups = len(cohorts) * len(self._paths), *come.shape[2:]
        self.total = Futures(
            first.schedule.knots, come.reshape(groups), offered.reshape(groups), even_phases(*groups[::2])
        )

    @classmethod
    def of(cls, arrivals: Arrivals, country_room: Mapping[str, int] | None = None) -> "Enrollment":
        """Makes the enrollment of one set of sites, without cohorts."""
        return cls([[arrivals]], [np.inf], country_room or {})

    def cohort(self, at: int) -> Futures:
        return self.total.only(slice(at * len(self._paths), (at + 1) * len(self._paths)))

    def country(self, name: str) -> Futures:
        if name in self._paths:
            return self.total.only(slice(self._paths.index(name), None, len(self._paths)))
        return Futures.of(self.total.knots, self._countries_at_knots[name])

    def by_country(self, days: Days) -> ByCountry:
        """Returns each country's total by the end of each day, [day, draw]. None has the unknown ones."""
        return _summed(
            self._enrolled(cohort, _summed(self._arrived(cohort, days)), days)
            for cohort in range(len(self.cohorts))
        )

    def by_country_and_site(self, day: int) -> tuple[ByCountry, dict[str, IntArray]]:
        """Returns each country's and each site's total by the end of one day, [draw]."""
        countries: ByCountry = {}
        sites: dict[str, IntArray] = {}
        day = min(day, self.total.knots[-1])
        ends = np.append(self.total.knots[self.total.knots < day], day)
        for cohort, (own, *_) in enumerate(self.cohorts):
            arrived = self._arrived(cohort, [day])
            come = _summed(arrived)
            totals = self._enrolled(cohort, come, ends)
            # The rest are at the sites that a what-if adds.
            taken = {
                name: share_out(np.diff(totals[name], axis=0, prepend=0), np.array([its, come[name] - its]))[
                    0
                ]
                for name, its in arrived[0].items()
            }
            at_sites = own.by_site(arrived[0], taken, day)
            countries = _summed([countries, {name: its[-1] for name, its in totals.items()}])
            sites = _summed([sites, dict(zip(own.schedule.site_ids, at_sites, strict=True))])
        return countries, sites

    @cached_property
    def _countries_at_knots(self) -> ByCountry:
        return self.by_country(self.total.knots)

    def _arrived(self, cohort: int, days: Days) -> list[ByCountry]:
        knots = self.total.knots
        steps = int(np.searchsorted(knots, min(max(days), knots[-1]))) + 1
        if cohort not in self._longest_split or len(self._longest_split[cohort][0][None]) < steps:
            self._longest_split[cohort] = [one.by_country(steps) for one in self.cohorts[cohort]]
        return [{name: own[:steps] for name, own in one.items()} for one in self._longest_split[cohort]]

    def _enrolled(self, cohort: int, arrived: ByCountry, days: Days) -> ByCountry:
        """Shares a cohort's totals among the countries, in proportion to their arrivals in each step."""
        own = self.cohort(cohort)
        totals = {
            name: own.only(slice(at, at + 1)).at(days)
            for at, name in enumerate(self._paths)
            if name in arrived
        }
        names = [None, *(name for name in arrived if name not in self._paths)]
        come = np.array([arrived[name] for name in names])
        added = share_out(own.added[0, : come.shape[1]], come)
        step = np.searchsorted(own.knots, np.minimum(days, own.knots[-1]))
        before = running_totals(added.swapaxes(0, 1))[step].swapaxes(0, 1)
        within = share_out(totals[None] - before.sum(axis=0), added[:, step])
        return totals | dict(zip(names, before + within, strict=True))


def share_site_room(room: FloatArray, rates: FloatArray, needs: FloatArray) -> FloatArray:
    """Divides the room under each site's cap among cohorts with `rates[cohort, site]`, [cohort, site].

    By iterative proportional fitting, each cohort gets room in proportion to its need, at the sites where it
    enrolls. What rounding takes from it at one site is owed to it at the next, which keeps small caps fair.
    """
    limited, needs, shares = np.minimum(room, needs.sum()), needs + 1e-9, rates + 1e-12
    for _ in range(200):
        shares *= (needs / (shares @ limited + 1e-9))[:, None]
        shares /= shares.sum(axis=0)
    shared, owed, none = np.full(rates.shape, np.inf), np.zeros(len(needs)), np.zeros(len(needs), np.int64)
    for site in np.flatnonzero(np.isfinite(room)):
        owed += shares[:, site] * room[site]
        shared[:, site] = apportion(int(room[site]), owed.clip(1e-6), none, none + int(room[site]))
        owed -= shared[:, site]
    return shared


def _summed(parts: Iterable[Mapping[Name, IntArray]]) -> dict[Name, IntArray]:
    summed: dict[Name, IntArray] = {}
    for part in parts:
        summed |= {name: summed.get(name, 0) + counts for name, counts in part.items()}
    return summed


def _stop_at_caps(come: IntArray, offered: IntArray, cohort_room: FloatArray, path_room: FloatArray) -> None:
    """Turns away, step by step, whoever finds the cohort or the country full."""
    if np.isinf(cohort_room).all() and np.isinf(path_room).all():
        return
    in_cohort, in_country = (in_each_draw(room, come.shape[-1]) for room in (cohort_room, path_room))
    for step in range(come.shape[2]):
        is_open = (in_cohort[:, None] > 0) & (in_country > 0)
        offered[:, :, step] *= is_open
        taken = (come[:, :, step] * is_open).swapaxes(0, 1)
        taken = share_out(np.minimum(taken.sum(axis=0), in_cohort), taken).swapaxes(0, 1)
        come[:, :, step] = taken = share_out(np.minimum(taken.sum(axis=0), in_country), taken)
        in_cohort -= taken.sum(axis=1)
        in_country -= taken.sum(axis=0)
