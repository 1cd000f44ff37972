"""DNS-SD, on the loopback interface alone."""

import pytest
from zeroconf import ServiceInfo

from gridcore.errors import TielineError
from ieee2030_5.client.connection import Connection
from ieee2030_5.discovery import SERVICE, advertise, browse, interpret
from tests.support.headend import enroll, make_head_end

LOOPBACK = "127.0.0.1"


@pytest.mark.rule("DNS-1", "DNS-2", "DNS-5")
async def test_the_server_and_its_function_sets_are_found(tmp_path, multicast_dns):
    async with make_head_end(tmp_path, sep2={"advertise": LOOPBACK}) as head_end:
        (server,) = await browse(LOOPBACK, seconds=30, most=1)
        (programs,) = await browse(LOOPBACK, "derp", seconds=30, most=1)
        async with Connection(await enroll(head_end, "home"), server.url) as connection:
            own = await connection.read((await connection.read(server.url)).self_device_link)
            assert type(await connection.read(programs.function_set)).__name__ == "DERProgramList"
    assert (server.name, server.level) == (f"tieline-{own.sfdi:012}", "-S1")


@pytest.mark.rule("DNS-2", "DNS-5")
async def test_a_device_finds_the_server_that_holds_it(multicast_dns):
    paths = {"edev-167261211391": "/devices/7"}
    async with advertise(LOOPBACK, 19, https_port=443, paths=paths, name="é" * 60):
        (found,) = await browse(LOOPBACK, "edev-167261211391", seconds=30, most=1)
    assert found.function_set == "https://127.0.0.1:443/devices/7"
    assert found.name.endswith("-000000000019")
    assert len(found.name.encode()) <= 63


@pytest.mark.rule("DNS-3", "DNS-4")
@pytest.mark.parametrize(
    ("text", "url"),
    [
        ("txtvers=1 dcap=/d level=-S1", "http://127.0.0.1:80/d"),
        ("txtvers=1 dcap=/d level=-S1 https=", "https://127.0.0.1:443/d"),
        ("txtvers=1 dcap=/d level=-S1 https", "https://127.0.0.1:443/d"),
        ("txtvers=1 dcap=/d level=-S1 https=8443", "https://127.0.0.1:8443/d"),
        ("txtvers=1 dcap=/d level=-S1 https=x", None),
        ("txtvers=2 dcap=/d level=-S1", None),
        ("dcap=/d txtvers=1 level=-S1", None),
        ("txtvers=1 dcap= level=-S1", None),
        ("txtvers=1 dcap=d level=-S1", None),
        ("txtvers=1 dcap=/d", None),
    ],
)
def test_what_a_txt_record_means(text, url):
    raw = b"".join(bytes([len(part)]) + part for part in text.encode().split())
    record = ServiceInfo(SERVICE, f"a.{SERVICE}", 80, properties=raw, parsed_addresses=[LOOPBACK])
    assert getattr(interpret(record), "url", None) == url


async def test_an_interface_is_given_by_its_address():
    with pytest.raises(TielineError, match="IP address of an interface"):
        await browse("no address")
