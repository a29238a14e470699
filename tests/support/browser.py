"""Opens pages in Chromium. A test takes the fixture `browser`, and then calls `checked_page`."""

import os
import shutil
from contextlib import contextmanager

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import sync_playwright

WIDTHS = (375, 1280)
_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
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


@contextmanager
def checked_page(browser, html, width=1280, *, dark=False, axe=True):
    """Yields the open page. Fails on sideways scroll, a console error, a request or a serious violation."""
    problems = []
    page = browser.new_page(
        viewport={"width": width, "height": 800}, color_scheme="dark" if dark else "light", offline=True
    )
    page.on(
        "console", lambda message: message.type == "error" and problems.append(f"console: {message.text}")
    )
    page.on("pageerror", lambda error: problems.append(f"script: {error}"))
    page.on("request", lambda request: problems.append(f"request: {request.url[:80]}"))
    try:
        page.set_content(html)
        # What is folded away must be sound too.
        folds = page.evaluate_handle("[...document.querySelectorAll('details:not([open])')]")
        folds.evaluate("folds => folds.forEach(fold => fold.open = true)")
        if (needed := page.evaluate("document.documentElement.scrollWidth")) > width:
            problems.append(f"sideways scroll: {needed} pixels in {width}")
        if axe:
            problems += [
                f"axe: {violation['id']} at {violation['nodes'][0]['html'][:120]}"
                for violation in Axe().run(page).response["violations"]
                if violation["impact"] in ("serious", "critical")
            ]
        folds.evaluate("folds => folds.forEach(fold => fold.open = false)")
        yield page
        assert not problems, problems
    finally:
        page.close()


def check_page(browser, html):
    """Checks a page on a phone in dark mode, and on a desktop in light mode."""
    for width in WIDTHS:
        with checked_page(browser, html, width, dark=width == WIDTHS[0]):
            pass
