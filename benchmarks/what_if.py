"""How well a page's what-if agrees with the engine, and what it costs.

python -m benchmarks.what_if [accuracy | cost]

Each kind of simulated study is asked random what-ifs in Chromium. The lines that the page gives are then
forecast by the engine. The deadline is put near the page's likely finish, where a chance is least certain.
Dates are whole days, so a gap of one day counts as none.
"""

import datetime as dt
import sys
import time
import tracemalloc

import numpy as np

import trialpace
from tests.support.browser import checked_page, chromium
from tests.support.what_ifs import KINDS, PLAN, asked, by_plan, by_scenario, study_of
from trialpace.reports import study_page
from trialpace.tasks.advise.levers import plan_levers, study_levers

QUESTIONS = 12
MOVE = "(input, to) => { input.value = to; input.dispatchEvent(new Event('input', { bubbles: true })) }"


def random_address(rng, levers):
    """Moves each lever that the page has with a chance of a half. It returns what is closed too."""
    need, keys, closed = levers.target - levers.enrolled, [], []
    if levers.sites and rng.random() < 0.5:
        most = max(len(levers.sites.closable), 24 * (levers.enrolled == 0)) + 2
        opens = levers.eve + dt.timedelta(int(rng.integers(1, 200)))
        places = rng.choice(["POL", "DEU", ""], rng.integers(1, 3), replace=False)
        keys.append("add=" + ",".join(f"{rng.integers(1, most)}:{place}:{opens}" for place in places))
    if levers.sites and rng.random() < 0.5:
        names = [one.name for one in levers.sites.closable]
        closed = rng.choice(names, rng.integers(1, max(len(names) // 2, 2)), replace=False).tolist()
        keys.append("close=" + ",".join(closed))
    if levers.has_pace and rng.random() < 0.5:
        keys.append(f"pace={rng.uniform(0.6, 2):.2f}")
    if not keys or rng.random() < 0.5:
        keys.append(f"target={levers.enrolled + 1 + int(need * rng.uniform(0.4, 2))}")
    return "&".join(keys), closed


def errors(browser, html, levers, engine):
    """Gives each question's gap in the chance, in points, and in the finish, in percent of the time to go."""
    rng, gaps = np.random.default_rng(0), []
    with checked_page(browser, html, axe=False) as page:
        for _ in range(QUESTIONS):
            address, closed = random_address(rng, levers)
            likely = asked(page, f"{address}&deadline=2100-01-01")[1] or levers.eve + dt.timedelta(2000)
            deadline = levers.eve + (likely - levers.eve) * rng.uniform(0.8, 1.25) + dt.timedelta(1)
            chance, finish, lines = asked(page, f"{address}&deadline={deadline}")
            true_chance, true_finish = engine(lines, closed)
            days = abs((finish - true_finish).days) if finish and true_finish else 0
            days *= days > 1
            gaps.append(
                (abs(chance - true_chance), 100 * days / (true_finish - levers.eve).days if days else 0)
            )
            if gaps[-1][0] > 3 or gaps[-1][1] > 3:
                print(f"    {address}: {chance:.0f}% and {finish}, for {true_chance:.1f}% and {true_finish}")
    return gaps


def accuracy(browser, kinds):
    every = []
    for kind in kinds:
        if kind == "plan":
            plan = trialpace.plan(PLAN)
            gaps = errors(
                browser, plan.to_html(), plan_levers(plan._plan, (), None), lambda *asks: by_plan(PLAN, *asks)
            )
        else:
            analysis = study_of(kind, seed=2)
            report = analysis.report_with_levers
            engine = lambda lines, _, analysis=analysis: by_scenario(analysis, lines)  # noqa: E731
            gaps = errors(browser, study_page(report), report.levers, engine)
        every += gaps
        print(
            f"{kind:16} mean {np.mean(gaps, 0).round(1)}, worst {np.max(gaps, 0).round(1)}",
            flush=True,
        )
    over = np.sum(np.array(every) > 3, axis=0)
    print(f"All {len(every)}: mean {np.mean(every, axis=0).round(1)}, over 3: {over}")


def cost(browser):
    for kind, sites in (("usual", 60), ("unlisted", 60), ("usual", 600)):
        analysis = study_of(kind, sites=sites, planned_sites=sites + 20 * (kind == "unlisted"))
        started = time.process_time()
        plain = len(study_page(analysis.report).encode())
        of_report, seconds = time.process_time() - started, []
        for _ in range(5):
            started = time.process_time()
            study_levers(analysis, analysis.settings)
            seconds.append(time.process_time() - started)
        tracemalloc.start()
        html = study_page(report := analysis.report_with_levers)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        closed = ",".join(one.name for one in report.levers.sites.closable[: sites // 2])
        with checked_page(browser, html, axe=False) as page:
            asked(page, f"add=15:POL,5:DEU&close={closed}&pace=1.2")
            session = page.context.new_cdp_session(page)
            session.send("Performance.enable", {"timeDomain": "threadTicks"})
            metrics = []
            for pace in range(100, 121):
                page.locator("[name=pace]").evaluate(MOVE, pace / 100)
                metrics.append(
                    {one["name"]: one["value"] for one in session.send("Performance.getMetrics")["metrics"]}
                )
        answers = 1000 * np.diff([one["TaskDuration"] for one in metrics])
        print(f"{sites} sites, {kind}")
        print(f"  CPU {1000 * np.median(seconds):.0f} ms, beside {1000 * of_report:.0f} for the report")
        print(
            f"  {peak / 1e6:.0f} MB at the peak, {metrics[-1]['JSHeapUsedSize'] / 1e6:.0f} MB in the script"
        )
        print(f"  page {len(html.encode()) / 1000:.0f} KB, and {plain / 1000:.0f} KB without the what-if")
        print(f"  an answer takes {np.median(answers):.0f} ms of CPU, and at worst {answers.max():.0f}")


if __name__ == "__main__":
    part, *chosen = sys.argv[1:] or [""]
    with chromium() as launched:
        if part != "cost":
            accuracy(launched, chosen or [*KINDS, "plan"])
        if part != "accuracy":
            cost(launched)
