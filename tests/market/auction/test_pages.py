from gridcore.vocabulary import Reading
from tests.market.auction.test_wire import HOUR, MINUTE, SLOT, bid, community, place
from tests.support.browser import open_page


async def test_the_operator_sees_the_run_and_a_household_its_own_bill(tmp_path):
    async with community(tmp_path) as (street, _), open_page() as page:
        await place(street, a=[bid("a1", 2000, "0.9")], b=[bid("b1", 2000, "0.8")])
        await street.clock.advance(30 * MINUTE)
        await street.clock.skip_to(SLOT + HOUR)
        used = Reading(quantity="energy", value=2500, start=SLOT, duration=HOUR)
        await street.uplinks["a"].report([used])
        await street.clock.advance(20 * MINUTE)
        head_end, url = street.head_end, street.head_end.console_url
        await page.goto(f"{url}/sign-in?token={head_end.folder.token_file.read_text().strip()}")
        await page.goto(f"{url}/markets")
        await page.locator("tr", has_text="settled").get_by_role("link").click()
        assert "-1.5000" in await page.locator("tr", has_text="(seller)").inner_text()
        token = await head_end.operator.create_token("home", "household", "a")
        await page.goto(f"{url}/sign-in?token={token}")
        shown = await page.locator("section", has_text="Your bill").inner_text()
        assert "1.80" in shown and "seller" not in shown
        assert not page.problems
