"""Opens pages in Chromium. A test takes the fixture `browser`, and then calls `checked_page`."""

import os
import shutil
import uuid
from contextlib import contextmanager
from functools import cache

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import sync_playwright

WIDTHS = (375, 1280)
# Contrast is slow to check, so of the cells or labels that are styled alike, only the first is.
_VIOLATIONS = """async () => {
    const seen = new Map();
    const exclude = [...document.querySelectorAll("td, svg text")].filter((one) => {
        const within = one.closest("table, svg");
        const look = [one.parentElement, one].map((each) => each.getAttribute("class")) + one.style.cssText;
        if (!seen.has(within)) seen.set(within, new Set());
        // axe gives no verdict on a single character, so that stands for no other.
        if (one.firstElementChild || one.textContent.trim().length < 2) return false;
        return seen.get(within).has(look) || !seen.get(within).add(look);
    });
    return (await axe.run({ exclude }, { resultTypes: ["violations"] })).violations;
}"""
# Chromium would load its address bar's popups anew with every page, which doubles the cost of a check.
# This list replaces Playwright's own, so it repeats those of its features that call out or hold a page up.
_FEATURES_OFF = (
    "WebUIOmniboxPopup,WebUIOmniboxAimPopup,AimEnabled,LensOverlay,MediaRouter,NetworkTimeServiceQuerying,"
    "OptimizationHints,PreconnectToSearch,PaintHolding,AvoidUnnecessaryBeforeUnloadCheckSync,"
    "DestroyProfileOnBrowserClose"
)
_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    f"--disable-features={_FEATURES_OFF}",
    "--disable-gpu",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(
            executable_path=shutil.which("chromium"),
            args=_QUIET + (["--no-sandbox"] if os.geteuid() == 0 else []),
        )
        yield launched
        launched.close()


@cache
def _tab(browser):
    """A new tab starts several processes, which costs more than most checks. So all checks share one."""
    return browser.new_page(offline=True)


def blank_tab(browser, width=1280, *, dark=False):
    page = _tab(browser)
    # Under a new address, nothing of the last page is restored.
    page.goto(f"about:blank?{uuid.uuid4()}")
    page.set_viewport_size({"width": width, "height": 800})
    page.emulate_media(media="null", color_scheme="dark" if dark else "light")
    return page


@contextmanager
def checked_page(browser, html, width=1280, *, dark=False, axe=True):
    """Yields the open page. Fails on sideways scroll, a console error, a request or a serious violation."""
    page, problems = blank_tab(browser, width, dark=dark), []
    listeners = {
        "console": lambda message: message.type == "error" and problems.append(f"console: {message.text}"),
        "pageerror": lambda error: problems.append(f"script: {error}"),
        "request": lambda request: problems.append(f"request: {request.url[:80]}"),
    }
    for event, listener in listeners.items():
        page.on(event, listener)
    try:
        page.set_content(html)
        # What is folded away must be sound too.
        folds = page.evaluate_handle("[...document.querySelectorAll('details:not([open])')]")
        folds.evaluate("folds => folds.forEach(fold => fold.open = true)")
        if (needed := page.evaluate("document.documentElement.scrollWidth")) > width:
            problems.append(f"sideways scroll: {needed} pixels in {width}")
        if axe:
            page.evaluate(Axe().axe_script)
            problems += [
                f"axe: {violation['id']} at {violation['nodes'][0]['html'][:120]}"
                for violation in page.evaluate(_VIOLATIONS)
                if violation["impact"] in ("serious", "critical")
            ]
        folds.evaluate("folds => folds.forEach(fold => fold.open = false)")
        yield page
        assert not problems, problems
    finally:
        for event, listener in listeners.items():
            page.remove_listener(event, listener)


def check_page(browser, html):
    """Checks a page on a phone in dark mode, and on a desktop in light mode."""
    for width in WIDTHS:
        with checked_page(browser, html, width, dark=width == WIDTHS[0]):
            pass
