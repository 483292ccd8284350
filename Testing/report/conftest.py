import shutil
from functools import lru_cache

import pytest
from playwright.sync_api import sync_playwright
from support import lacking

BROWSERS = [
    "chromium",
    "google-chrome",
    "chromium-browser",
    "/Applications/Google Chrome.app/Contents/MacOS/Google Chrome",
    "C:/Program Files/Google/Chrome/Application/chrome.exe",
]
QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, BROWSERS)), None)
    if not path:
        lacking("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=path, args=[*QUIET, "--enable-unsafe-swiftshader"]
        )


@pytest.fixture(scope="module")
def opened(browser, folder):
    """Opens a report without a network, and fails on any error or request.

    That takes seconds, so a page stays open, as the last test left it, until another is asked for.
    """
    context, faults = browser.new_context(offline=True), []

    @lru_cache(maxsize=1)
    def open_page(name):
        for page in context.pages:
            page.close()
        page, address = context.new_page(), (folder / name / "report.html").as_uri()
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on(
            "request",
            lambda r: (
                r.url == address or r.url.startswith(("data:", "blob:")) or faults.append(r.url)
            ),
        )
        page.goto(address)
        page.wait_for_selector("body[data-ready]", timeout=120_000)
        return page

    yield open_page
    context.close()
    assert faults == []
