"""The system's Chromium, driven by Playwright, which then needs no browser of its own."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu"])


def drawn(page):
    """Wait for the maps."""
    page.wait_for_selector("#maps[aria-busy=false]")
