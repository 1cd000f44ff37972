"""The system's Chromium, driven by Playwright."""

import contextlib

from tests.support.environment import peer_module, peer_program

_OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-gpu",
    "--disable-quic",
]


@contextlib.asynccontextmanager
async def open_page(**context):
    """A page whose `problems` lists script errors and whatever its security policy blocked."""
    program, api = peer_program("chromium"), peer_module("playwright.async_api")
    async with api.async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=program, args=_OFFLINE)
        page = await (await browser.new_context(**context)).new_page()
        page.set_default_timeout(60_000)
        page.problems = []
        page.on("pageerror", lambda error: page.problems.append(str(error)))
        page.on("console", lambda m: "Content Security" in m.text and page.problems.append(m.text))
        yield page
        await browser.close()
