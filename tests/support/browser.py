"""The system's Chromium, started so that it talks to nothing but the pages it is given."""

import shutil

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_QUIET = (
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
)


def chromium_path():
    return next(filter(None, map(shutil.which, _NAMES)), None)


async def launch_chromium(playwright):
    return await playwright.chromium.launch(executable_path=chromium_path(), args=_QUIET)
