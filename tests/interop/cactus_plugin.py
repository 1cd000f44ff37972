"""Runs CACTUS procedures side by side, and carries out their admin instructions by our API.

It runs in CACTUS's own environment: python cactus_plugin.py PLAN.json, as test_cactus.py does.
"""

import asyncio
import contextvars
import json
import os
import ssl
import sys
import time
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote

import aiohttp
from aiohttp import web
from cactus_client.admin import get_plugin_manager, hookimpl
from cactus_client.execution.run import run_entrypoint
from cactus_client.model.config import ClientConfig, GlobalConfig, RunConfig, ServerConfig
from cactus_client.model.execution import ActionResult
from cactus_test_definitions.server.test_procedures import (
    ClientType,
    TestProcedureId,
    get_test_procedure,
)

PIN = 111115
NAMESPACES = 'xmlns="urn:ieee:std:2030.5:ns" xmlns:aus="https://csipaus.org/ns"'
MODES = ("opModConnect", "opModEnergize", "opModFixedW", "rampTms")
LIMITS = ("opModImpLimW", "opModExpLimW", "opModGenLimW", "opModLoadLimW")

current = contextvars.ContextVar("the operator of this procedure's head-end")


def control_base(given):
    modes = [
        f"<{n}>{json.dumps(v if isinstance(v, bool) else round(v))}</{n}>"
        for n in MODES
        if (v := given.get(n)) is not None
    ]
    for name in LIMITS:
        if name in given:
            power = 0 if given[name] < 2**15 else 2
            value = (
                f"<multiplier>{power}</multiplier><value>{round(given[name] / 10**power)}</value>"
            )
            modes.append(f"<aus:{name}>{value}</aus:{name}>")
    return f"<DERControlBase>{''.join(modes)}</DERControlBase>"


class Operator:
    """One method for each admin instruction."""

    def __init__(self, session):
        self.session = session
        self.programs = {}  # by device and primacy
        self.controls = []
        self.booked_until = 0

    async def api(self, method, path, **body):
        async with self.session.request(method, "/api/v1" + path, json=body or None) as answer:
            assert answer.ok, await answer.text()
            return await answer.json() if answer.status != 204 else None

    async def device(self, client):
        found = (await self.api("GET", f"/devices?search={client.lfdi}"))["items"]
        return found[0] if found else None

    async def ensure_end_device(self, client, registered, **_):
        device = await self.device(client)
        if registered and not device:
            aggregator = client.id if client.type == ClientType.AGGREGATOR else None
            await self.api(
                "POST",
                "/devices",
                name=f"{client.id}-site",
                lfdi=client.lfdi,
                pin=str(PIN),
                aggregator=aggregator,
            )
        elif device and not registered:
            await self.api("DELETE", f"/devices/{device['name']}")

    async def ensure_fsa(self, client, annotation, primacy=None):
        device = await self.device(client)
        await self.api("POST", "/groups", name=annotation, primacy=primacy or 128)
        await self.api(
            "PUT", f"/devices/{device['name']}/groups", groups=[*device["groups"], annotation]
        )

    async def ensure_der_program(self, client, fsa_annotation=None, primacy=None):
        name = (await self.device(client))["name"]
        own = {rank: href for (device, rank), href in self.programs.items() if device == name}
        if primacy is None and own:
            return own[min(own)]
        if (primacy := primacy or 1) not in own:
            made = await self.api(
                "POST",
                "/sep2/programs",
                name=f"{name} {primacy}",
                to=fsa_annotation or name,
                primacy=primacy,
            )
            self.programs[name, primacy] = made["hrefs"][0]
        return self.programs[name, primacy]

    async def ensure_der_control_list(self, client, subscribable=None):
        await self.ensure_der_program(client)

    async def ensure_mup_list_empty(self, client):
        """Each procedure has a new head-end, so it is."""

    def period(self, status, given):
        now, duration = (
            int(time.time()),
            given.get("duration_seconds", 600 if status == "active" else 60),
        )
        if "start_offset_seconds" in given:
            start = now + given["start_offset_seconds"]
        elif status == "active":
            start = now - 1
        else:
            start = max(now + 60, self.booked_until)
            self.booked_until = start + duration
        return start, duration

    async def create_der_control(self, client, status, primacy=None, **given):
        start, duration = self.period(status, given)
        spread = given.get("randomizeStart_seconds")
        control = (
            f'<DERControl {NAMESPACES} responseRequired="03">'
            "<mRID>00</mRID><creationTime>0</creationTime>"
            "<EventStatus><currentStatus>0</currentStatus><dateTime>0</dateTime>"
            "<potentiallySuperseded>false</potentiallySuperseded></EventStatus>"
            f"<interval><duration>{duration}</duration><start>{start}</start></interval>"
            + ("" if spread is None else f"<randomizeStart>{spread}</randomizeStart>")
            + f"{control_base(given)}</DERControl>"
        )
        program = await self.ensure_der_program(client, primacy=primacy)
        published = await self.api("POST", "/sep2/publications", resources=[control], under=program)
        self.controls.append((published["hrefs"][0], start + duration))
        await asyncio.sleep(1)  # creationTime counts whole seconds, and orders the controls

    async def create_default_der_control(self, client, primacy=None, **given):
        ramp = f"<setGradW>{given['setGradW']}</setGradW>" if "setGradW" in given else ""
        content = f"<mRID>00</mRID>{control_base(given)}{ramp}"
        default = f"<DefaultDERControl {NAMESPACES}>{content}</DefaultDERControl>"
        program = await self.ensure_der_program(client, primacy=primacy)
        await self.api("POST", "/sep2/publications", resources=[default], under=program)

    async def clear_der_controls(self, client, all=False):
        for _ in range(len(self.controls) if all else 1):
            href, end = self.controls.pop()
            if end > time.time():
                await self.api(
                    "POST", f"/sep2/publications/{quote(href, safe='')}/cancel", randomized=False
                )

    async def set_poll_rate(self, client, resource, rate_seconds):
        await self.api("PATCH", "/sep2/rates/all", poll=rate_seconds, resource=resource)

    async def set_post_rate(self, client, resource, rate_seconds):
        await self.api("PATCH", "/sep2/rates/all", post=rate_seconds)

    async def set_client_access(self, client, granted):
        name = (await self.device(client))["name"]
        await self.api(
            "PUT", f"/sep2/devices/{name}/access", level="standard" if granted else "withdrawn"
        )


class Dispatcher(Operator):
    """Says the same by dispatches and defaults, and leaves the events to the head-end."""

    async def ensure_der_program(self, client, **_):
        """A site's own is always there."""

    async def create_der_control(self, client, status, **given):
        start, duration = self.period(status, given)
        actions = [{"type": f"{mode}_limit", "watts": w} for mode, w in limits(given).items()]
        actions += [{"type": mode, "on": on} for mode, on in switches(given).items()]
        actions += [{"type": "ramp", "seconds": given[n] / 100} for n in given if n == "rampTms"]
        await self.api(
            "POST",
            "/dispatches",
            to=(await self.device(client))["name"],
            instruction={"type": "modes", "actions": actions},
            start=datetime.fromtimestamp(start, UTC).isoformat(),
            duration=f"PT{duration}S",
            randomize=f"PT{given.get('randomizeStart_seconds', 0)}S",
        )

    async def create_default_der_control(self, client, **given):
        watts = {f"{mode}_watts": w for mode, w in limits(given).items()}
        await self.api("PATCH", f"/defaults/{(await self.device(client))['name']}", **watts)


class Solver(Dispatcher):
    """Says its limits by envelopes."""

    async def create_der_control(self, client, status, **given):
        start, duration = self.period(status, given)
        row = {"site": (await self.device(client))["name"], "duration_s": duration}
        row |= {"start": datetime.fromtimestamp(start, UTC).isoformat()}
        row |= {f"{mode}_w": watts for mode, watts in limits(given).items()}
        row["ramp_s"] = given["rampTms"] / 100 if "rampTms" in given else None
        async with self.session.put("/api/v1/envelopes", json=[row]) as answer:
            assert answer.ok, await answer.text()


def limits(given):
    modes = zip(("import", "export", "generation", "load"), LIMITS, strict=True)
    return {mode: round(given[name]) for mode, name in modes if name in given}


def switches(given):
    return {name[5:].lower(): given[name] for name in MODES[:2] if name in given}


OPERATORS = {"publications": Operator, "dispatches": Dispatcher, "envelopes": Solver}


class Plugin:
    @hookimpl
    async def admin_instruction(self, instruction, step, context):
        carry_out = getattr(current.get(), instruction.type.replace("-", "_"))
        await carry_out(context.client_config_for(instruction.client), **instruction.parameters)
        return ActionResult.done()


async def listen_for_notifications(plan):
    """CACTUS's default service is a public host, so run our own on loopback."""
    os.environ["SERVER_URL"] = f"https://127.0.0.1:{plan['hook_port']}"
    from cactus_client_notifications.server.main import app

    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.set_ciphers("ECDHE-ECDSA-AES128-CCM8:@SECLEVEL=0")
    tls.load_cert_chain(f"{plan['listener']}/cert.pem", f"{plan['listener']}/key.pem")
    runner = web.AppRunner(app)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", plan["hook_port"], ssl_context=tls).start()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    return runner, f"http://127.0.0.1:{runner.addresses[-1][1]}"


async def run(plan, name, target, notifications):
    headers, clients = {"Authorization": f"Bearer {target['token']}"}, []
    async with aiohttp.ClientSession(target["console"], headers=headers) as session:
        current.set(operator := OPERATORS[plan["by"]](session))
        required = get_test_procedure(TestProcedureId(name)).preconditions.required_clients
        for wanted, identity in zip(required, plan["identities"], strict=False):
            kind, lfdi, sfdi = (
                wanted.client_type or ClientType.DEVICE,
                identity["lfdi"],
                identity["sfdi"],
            )
            if kind == ClientType.AGGREGATOR:
                await operator.api("POST", "/devices", name=wanted.id, kind="aggregator", lfdi=lfdi)
                lfdi, sfdi = plan["managed"]["lfdi"], plan["managed"]["sfdi"]
            files = f"{identity['folder']}/cert.pem", f"{identity['folder']}/key.pem"
            clients.append(
                ClientConfig(wanted.id, kind, *files, lfdi, sfdi, plan["pen"], PIN, 5000)
            )
        server = ServerConfig(
            target["url"], True, True, plan["ca"], notifications, notifications, plan["pen"]
        )
        (output := Path(plan["output"], name)).mkdir(parents=True)
        settings = RunConfig(
            TestProcedureId(name),
            [c.id for c in clients],
            "v1.2",
            True,
            plan["timeout"],
            quiet=True,
        )
        return await run_entrypoint(GlobalConfig(output, server, clients), settings)


async def main(path):
    plan = json.loads(path.read_text())
    get_plugin_manager().register(Plugin())
    runner, notifications = await listen_for_notifications(plan)
    runs = (run(plan, name, target, notifications) for name, target in plan["procedures"].items())
    verdicts = await asyncio.gather(*runs, return_exceptions=True)
    await runner.cleanup()
    path.write_text(json.dumps(dict(zip(plan["procedures"], verdicts, strict=True)), default=repr))


if __name__ == "__main__":
    asyncio.run(main(Path(sys.argv[1])))
