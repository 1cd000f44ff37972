"""`tieline programs` and `tieline sep2 publish`, beside a running server."""

import asyncio
import json
import re

from click.testing import CliRunner

from gridcore.clock import SystemClock
from tests.support import sep2
from tests.support.environment import ROOT
from tests.support.sep2 import event, eventually
from tests.support.sep2_content import curve, firmware
from tieline.cli import cli


async def test_publishing_from_the_command_line(tmp_path):
    folder = tmp_path / "data"

    async def run(*arguments, code=0):
        environment = {"TIELINE_DIR": str(folder)}
        done = await asyncio.to_thread(
            CliRunner().invoke, cli, map(str, arguments), env=environment
        )
        assert done.exit_code == code, done.output
        assert done.exception is None or isinstance(done.exception, SystemExit)
        await site.head_end.core.store.catch_up()
        return json.loads(done.stdout) if "--json" in arguments else done.output

    def file(name, text, encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding)
        return tmp_path / name

    async with sep2.bench(folder, SystemClock()) as site:
        home, other = await site.join("home", groups=("feeder",)), await site.join("other")
        inbox = await site.inbox(home)
        assert "Nothing is published" in await run("programs", "list")
        await run("programs", "create", "Storms", "--to", "feeder", "--primacy", 70)
        await run("programs", "create", "Storms", "--to", "feeder", code=1)
        (program,) = await run("programs", "list", "--json")
        assert (program["name"], program["to"], program["primacy"]) == ("Storms", "feeder", 70)
        await home.subscribe(f"{program['href']}/derc", inbox.url)

        manual = (ROOT / "docs" / "ieee2030_5.md").read_text()
        example = file("a.json", re.search(r"```json.*?\n(.*?)```", manual, re.DOTALL)[1], "utf-16")
        timing = ("--start", "now", "--for", "1h")
        assert "past" in await run("sep2", "publish", example, "--under", "Storms", code=1)
        await run("sep2", "publish", example, "--under", "Storms", *timing)
        (control,) = await home.der_controls()
        assert (control["DERControlBase/opModConnect"], await other.der_controls()) == ("false", [])
        await eventually(lambda: asyncio.sleep(0, inbox.received))
        await home.respond(control, 2)
        (answer,) = await run("programs", "responses", control["mRID"], "--json")
        assert (answer["device"], answer["status"]) == ("home", "started")
        await run("programs", "cancel", control["@href"], "--reason", "calm")
        assert "cancelled" in await run("programs", "show", "Storms")
        await run("programs", "remove", "Storms")
        assert await home.der_controls() == []

        modes = {"opModVoltVar": "@/mine", "aus_opModExpLimW": sep2.scaled(5)}
        files = (
            file("c.xml", curve(1)),
            file("d.xml", event("DERControl", 2, 0, 9, DERControlBase=modes)),
        )
        outcome = await run("sep2", "publish", *files, "--to", "other", *timing, "--json")
        assert [one["type"] for one in outcome["published"]] == ["DERCurve", "DERControl"]
        assert "opModExpLimW" in outcome["unreached"]["other"]
        await run("sep2", "publish", file("f.xml", firmware()), "--content", file("bin", "image"))
        assert (await home.request("GET", "/file/1/content")).body == b"image"
        for text, cause in [
            ("<a", "bad"),
            ("{", "line 1: not valid JSON"),
            ("[]", "no resource"),
            ("1", "bad"),
        ]:
            assert cause in await run("sep2", "publish", file("bad", text), code=1)

        await run("programs", "rates", "--to", "feeder", "--poll", "15s", "--post", "1m")
        assert json.loads(await run("programs", "read", "home"))["post_rate"] == 60
        assert (await home.get("/derp"))["@pollRate"] == "15"
        await run("programs", "rates", "--to", "feeder", "--reset")
        assert (await home.get("/derp"))["@pollRate"] == "60"
        await run("programs", "access", "home", "withdrawn")
        assert await home.status("/derp") == 403
