import zipfile
from datetime import UTC, datetime

from gridcore.clock import SystemClock
from gridcore.devices import reports
from gridcore.identity import Identity
from gridcore.uplink import Follower
from gridcore.vocabulary import Reading
from tests.support.browser import open_page
from tests.support.headend import enroll, make_head_end
from tieline.agents.uplinks import open_uplink

HOSTILE = '<img src=x onerror="alert(1)">'


async def sign_in(page, head_end):
    await page.goto(head_end.console_url)
    await page.get_by_label("Token").fill(head_end.folder.token_file.read_text().strip())
    await page.keyboard.press("Enter")
    await page.get_by_role("heading", name="Overview").wait_for()


async def click(page, name):
    await (
        page.get_by_role("link", name=name, exact=True)
        .or_(page.get_by_role("button", name=name, exact=True))
        .click()
    )


async def test_an_operator_enrols_dispatches_modifies_cancels_and_exports(tmp_path):
    async with make_head_end(tmp_path, openadr={"poll_rate": 1}) as head_end, open_page() as page:
        await sign_in(page, head_end)
        await click(page, "Enrol a device")
        await page.get_by_label("Name").fill("building-1")
        await page.get_by_label("Kind").select_option("ven")
        await click(page, "Enrol")
        async with page.expect_download() as download:
            await click(page, "Download the identity")
        zipfile.ZipFile(await (await download.value).path()).extractall(tmp_path)

        await click(page, "Open its page")
        await click(page, "New event")
        await page.get_by_label("Value").fill("2 horses")
        await page.get_by_label("Duration").fill("45m")
        await click(page, "Preview")
        assert "is not a power" in await page.locator("#value-note").inner_text()
        assert [await page.input_value(f"#{n}") for n in ("value", "duration")] == [
            "2 horses",
            "45m",
        ]
        await page.get_by_label("Value").fill("2kW")
        await click(page, "Preview")
        await page.locator("#preview").get_by_text("1 device").wait_for()
        assert await head_end.operator.events() == []
        await click(page, "Send")
        await page.get_by_text("No reply yet").wait_for()

        await page.evaluate("window.sameLoad = true")
        building = open_uplink(Identity.load(tmp_path / "building-1"), Follower(), SystemClock())
        await building.start()
        try:
            await building.report([Reading(quantity="power", value=4200, start=datetime.now(UTC))])
            await page.locator("#replies").get_by_text("opted in").wait_for()
            assert await page.evaluate("window.sameLoad")

            await page.get_by_label("Value").fill("1kW")
            await click(page, "Modify")
            await page.get_by_role("heading", name="Shed 1 kW").wait_for()
            page.once("dialog", lambda dialog: dialog.accept())
            await click(page, "Cancel the event")
            await page.locator("#summary .badge").get_by_text("cancelled").wait_for()
            await click(page, "building-1")
            await page.get_by_role("img", name="Power").wait_for()
        finally:
            await building.close()
        async with page.expect_download() as download:
            await click(page, "Export readings")
        assert ",building-1,power,4200,W," in (await (await download.value).path()).read_text()
        assert page.problems == []


async def test_markup_stays_text_and_no_page_is_wider_than_a_phone(tmp_path):
    phone = {"viewport": {"width": 360, "height": 740}}
    async with make_head_end(tmp_path) as head_end, open_page(**phone) as page:
        await enroll(head_end, HOSTILE, groups=(HOSTILE + "s",))
        device = await head_end.fleet.device(HOSTILE)
        await head_end.core.store.write(lambda tx: reports.record_warnings(tx, device, [HOSTILE]))
        await sign_in(page, head_end)
        await click(page, "Devices")
        await click(page, HOSTILE)
        own = page.url.removeprefix(head_end.console_url)
        for path in (
            own,
            own + "/traffic",
            "/",
            "/devices",
            "/groups",
            "/events",
            "/dispatch",
            "/enroll",
            "/traffic",
            "/markets",
            "/access",
        ):
            assert (await page.goto(head_end.console_url + path)).status == 200
            assert await page.locator("main img").count() == 0
            assert await page.evaluate("document.documentElement.scrollWidth") <= 360, path
            assert "Times in UTC" in await page.inner_text("header")
            if path.startswith(("/devices", "/groups")):
                assert HOSTILE in await page.inner_text("main")
        assert page.problems == []
