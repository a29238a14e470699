"""A simulated study's year: what its people do before each night, and the mail that must follow."""

from dataclasses import dataclass

import numpy as np

from tests.life.worlds import day
from tests.support.portfolios import HEAD, LEAD, MARKER
from tests.support.screening import export_on, simulate

OWNER = "owner@example.org"
WIDENED, HOLD = 160, range(215, 245)
BASE = """
model = "auto"
recipients = ["{lead}"]
owner = "{owner}"
planned_sites = 30
stale_days = 36500
confidence = 0.5
target = 240
deadline = {deadline}
{top}
[export]
date = "enrolled_on"
cohort = "cohort"
screened = "screened_on"
screen_outcome = "outcome"
[cohorts.Adults]
target = 120
[cohorts.Teens]
target = 120
{tables}
"""
AMENDMENT = f"""
[[amendments]]
effective = {day(WIDENED)}
reason = "Wider eligibility"
target = 480
cohorts.Teens.target = 360
changes_pace = true
"""
OPEN_HOLD = f'[[pauses]]\nstart = {day(HOLD[0])}\nreason = "safety review"\n'
PAST_HOLD = f"{OPEN_HOLD}end = {day(HOLD[-1])}\n"


@dataclass
class Expected:
    to: str
    subject: str
    says: tuple[str, ...] = ()
    never: tuple[str, ...] = ()


class Year:
    """A quarter are teens. Screening runs at 40% of its pace until eligibility is widened."""

    def __init__(self, study):
        rng = np.random.default_rng(0)
        people = simulate(rng)
        people["cohort"] = np.where(people.index % 4, "Adults", "Teens")
        eligible = (people["day"] >= WIDENED) | (rng.random(len(people)) < 0.4)
        people = people[eligible & ~people["day"].isin(HOLD)].copy()
        people.loc[people["decided"].isin(HOLD), "decided"] += len(HOLD)
        self.study, self.people = study, people
        self.mover, self.mistaken = people[people["passes"]].sort_values("decided").index[:2]
        self.new_sites = {}
        (study.path / "inbox").mkdir(parents=True)

    def configure(self, top="", tables="", deadline="2033-06-30"):
        text = BASE.format(lead=LEAD, owner=OWNER, top=top, tables=tables, deadline=deadline)
        (self.study.path / "study.toml").write_text(text)

    def drop(self, number, share=1.0):
        people = self.people.copy()
        people.loc[list(self.new_sites), "site"] = list(self.new_sites.values())
        rows = export_on(people, number).export.screenings.drop(columns="row")
        rows["enrolled_on"] = rows.pop("decided_on").where(rows["outcome"] == "randomized")
        rows["subject_id"] = MARKER + rows["subject_id"]
        rows.head(round(share * len(rows))).to_csv(
            self.study.path / "inbox" / f"export_{day(number)}.csv", index=False
        )

    def randomized(self, number):
        return self.people[self.people["passes"] & (self.people["decided"] <= number)]

    def progress(self, number, target):
        return f"{len(self.randomized(number))} of {target}"

    def funnel(self, number):
        seen = self.people[self.people["day"] <= number]
        waiting, passed = (seen["decided"] > number).sum(), len(self.randomized(number))
        return (
            f"{len(seen)} screened: {passed} randomized, {len(seen) - waiting - passed} failed "
            f"and {waiting} in screening."
        )

    def teens(self, number, target):
        return f"Teens: {(self.randomized(number)['cohort'] == 'Teens').sum()} of {target}"

    def check_sites(self, number):
        """The mover counts where it was enrolled, and the mistaken one at its right site."""
        sites = self.randomized(number)["site"].copy()
        sites[self.mistaken] = self.new_sites[self.mistaken]
        reported = {
            one["site_id"]: one["enrolled"] for one in self.study.report()["sites"] if one["enrolled"]
        }
        assert reported == {f"S{site}": count for site, count in sites.value_counts().items()}

    def nights(self, release):
        """Yields before each night: its name, and every mail that it must send, in order."""
        self.configure('state = "planned"\nshadow = true')
        yield "planned", []

        self.configure("shadow = true")
        self.drop(150)
        first = (
            self.funnel(150),
            self.teens(150, 120),
            "finishes when its last cohort does",
            "Stop screening at",
        )
        yield "shadow", [Expected(OWNER, self.progress(150, 240), first, ("Amendments",))]

        self.configure("review_days = 30")
        standing = f"{self.progress(150, 240)} enrolled"
        yield "live", [Expected(LEAD, standing, first), Expected(HEAD, "portfolio", (standing,))]

        # Tripling the teens' target must move the finish by far more than 30 days.
        self.new_sites = {one: (self.people.loc[one, "site"] + 3) % 30 for one in (self.mover, self.mistaken)}
        correction = f'[site_corrections]\n{MARKER}{self.mistaken} = "S{self.new_sites[self.mistaken]}"\n'
        self.configure("review_days = 30", AMENDMENT + correction)
        self.drop(210)
        secret = ("480", "Wider")
        yield (
            "held",
            [
                Expected(OWNER, "awaits your review", ("trialpace release", "held.html"), secret),
                Expected(HEAD, "data in doubt in 1 study", ("HELD FOR REVIEW", standing), secret),
            ],
        )

        release()
        amended = (
            "Original baseline: 240 subjects by 30 June 2033. Current: 480 subjects by 30 June 2033.",
            "From 10 June 2025 (Wider eligibility): target from 240 to 480, cohort Teens from 120 to 360.",
        )
        news = (
            "The target was 240.",
            "new targets together with the pace",
            "stays credited to the site that enrolled them",
            self.teens(210, 360),
        )
        yield (
            "released",
            [
                Expected(LEAD, self.progress(210, 480), (*amended, *news, self.funnel(210))),
                Expected(HEAD, "portfolio", (self.progress(210, 480),), ("HELD",)),
            ],
        )
        self.check_sites(210)
        assert self.study.report()["last_cohort"] == "Teens"

        self.configure('state = "on hold"', AMENDMENT + OPEN_HOLD + correction)
        self.drop(230)
        hold = (
            "The study is on hold.",
            "Hold on the study since 4 August 2025 (safety review). No restart date is given",
            "Each further month delays the finish by about",
        )
        yield (
            "on hold",
            [
                Expected(LEAD, "on hold, finish", (*hold, *amended), ("stays credited",)),
                Expected(HEAD, "portfolio", ("ON HOLD",)),
            ],
        )

        tables = AMENDMENT + PAST_HOLD + correction
        self.configure(tables=tables, deadline="2033-12-31")
        self.drop(320)
        edited = (
            "Original baseline: 240 subjects by 30 June 2033. Current: 480 subjects by 31 December 2033.",
            "Edited for the report of 17 November 2025, with no reason given: "
            "deadline from 30 Jun 2033 to 31 Dec 2033.",
        )
        yield (
            "restarted",
            [
                Expected(
                    LEAD,
                    self.progress(320, 480),
                    (*edited, "The pace rose after the change of 10 June 2025", self.funnel(320)),
                    ("on hold",),
                ),
                Expected(HEAD, "portfolio", (self.progress(320, 480),), ("ON HOLD",)),
            ],
        )
        past = {one["as_of"]: one["target"] for one in self.study.report()["advice"]["track_record"]}
        assert (past[str(day(150))], past[str(day(210))]) == (240, 480)

        self.configure('state = "terminated"\nstate_reason = "Futility"', tables, "2033-12-31")
        self.drop(365)
        end = f"The study is terminated, with {self.progress(365, 480)} enrolled."
        final = (end, "This is the final report. Reason: Futility.", *edited, self.teens(365, 360))
        yield (
            "terminated",
            [
                Expected(LEAD, "[Terminated]", final, ("ikely", "Stop screening", "hance")),
                Expected(HEAD, "portfolio", (end,)),
            ],
        )
        self.check_sites(365)

        self.drop(370, share=0.5)
        yield "afterward", []
