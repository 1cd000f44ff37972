from tests.support.headend import enroll
from tests.support.openadr import RawVen, sample


async def test_a_refusal_shows_on_the_vens_page_and_the_api_lifts_it(
    head_end, api, visitor, first_token
):
    ven = RawVen(head_end, await enroll(head_end, "ven-a", "ven"), None)
    await ven.join()
    poll = sample("poll-unqualified-version")
    assert (await ven.send(poll)).status == 406
    browser, _ = await visitor(first_token, signed_in=True)
    page = await (await browser.get("/devices/ven-a")).text()
    assert "schemaVersion" in page and "xml=lenient" in page
    await api("PATCH /devices/ven-a", body={"options": {"xml": "lenient"}})
    assert (await ven.send(poll)).code == 200
