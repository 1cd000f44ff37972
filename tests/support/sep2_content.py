"""One of every IEEE 2030.5 resource, put on a head-end for one device."""

import re
from datetime import timedelta

from gridcore.vocabulary import Level
from tests.support.sep2 import T0, event, mrid, scaled, xml

WATTS = {"dataQualifier": 2, "flowDirection": 1, "intervalLength": 300, "kind": 37, "uom": 38}
NOW = {"duration": 3600, "start": T0}


def money(value):
    return {"monetaryUnit": 840, "multiplier": -2, "value": value}


def prepayment(mode=2, **levels):
    unset = "/"  # the schema demands these links, and the server fills them in
    return xml(
        "Prepayment",
        mRID=mrid(50),
        AccountBalanceLink=unset,
        creditExpiryLevel=money(0),
        CreditRegisterListLink=unset,
        **levels,
        prepayMode=mode,
        PrepayOperationStatusLink=unset,
        SupplyInterruptionOverrideListLink=unset,
    )


def credit(number, cents, at=T0, token="1234"):
    amount = money(cents)
    return xml(
        "CreditRegister", mRID=mrid(number), creditAmount=amount, effectiveTime=at, token=token
    )


def curve(number, kind=11, href="/mine"):
    return xml(
        "DERCurve",
        f'href="{href}"',
        mRID=mrid(number),
        creationTime=T0,
        CurveData=[{"xvalue": 95, "yvalue": 40}, {"xvalue": 105, "yvalue": -40}],
        curveType=kind,
        xMultiplier=0,
        yMultiplier=0,
        yRefType=2,
    )


def firmware(version="1.2", **more):
    return xml("File", fileURI="", **more, mfID=9, mfModel="X1", mfVer=version, size=0, type="0000")


def flow_request(number=70, status=0, watt_hours=10_000, start=T0 + 600, **more):
    return xml(
        "FlowReservationRequest",
        mRID=mrid(number),
        **more,
        creationTime=T0,
        energyRequested=scaled(watt_hours),
        intervalRequested={"duration": 7200, "start": start},
        powerRequested=scaled(7000),
        RequestStatus={"dateTime": T0, "requestStatus": status},
    )


def log_event(number, at=T0):
    return xml(
        "LogEvent",
        createdDateTime=at,
        functionSet=11,
        logEventCode=2,
        logEventID=number,
        logEventPEN=40732,
        profileID=2,
    )


def price_response(link, threshold):
    return xml(
        "PriceResponseCfg",
        consumeThreshold=threshold,
        maxReductionThreshold=threshold * 2,
        RateComponentLink=link,
    )


def reading_set(number, *readings, start=T0 - 600, duration=600):
    period = {"duration": duration, "start": start}
    return {"mRID": mrid(number), "timePeriod": period, "Reading": list(readings)}


def writable(lfdi):
    """What a device may send, by the name of the resource."""
    other = {"lFDI": "AB" * 20, "sFDI": 460812070348}
    return {
        "DeviceStatus": xml("DeviceStatus", changedTime=T0, opState=2),
        "DeviceInformation": xml(
            "DeviceInformation",
            lFDI=lfdi,
            mfDate=0,
            mfHwVer="1",
            mfID=9,
            mfModel="X1",
            mfSerNum="7",
            primaryPower=1,
            secondaryPower=0,
            swActTime=0,
            swVer="1.0",
        ),
        "SupportedLocale": xml("SupportedLocale", locale="en-AU"),
        "PowerStatus": xml("PowerStatus", batteryStatus=1, changedTime=T0, currentPowerSource=1),
        "IPInterface": xml("IPInterface", ifIndex=1),
        "IPAddr": xml("IPAddr", address="FD" + "00" * 15),
        "RPLInstance": xml(
            "RPLInstance",
            DODAGid=1,
            DODAGroot=True,
            flags=0,
            groundedFlag=True,
            MOP=1,
            PRF=0,
            rank=1,
            RPLInstanceID=1,
            versionNumber=1,
        ),
        "RPLSourceRoutes": xml("RPLSourceRoutes", DestAddress="01", SourceRoute="02"),
        "LLInterface": xml(
            "LLInterface",
            CRCerrors=0,
            EUI64="0011" * 4,
            IEEE_802_15_4={"capabilityInfo": 0, "shortAddress": 1},
            linkLayerType=1,
        ),
        "Neighbor": xml("Neighbor", isChild=False, linkQuality=9, shortAddress=2),
        "LogEvent": log_event(1),
        "Configuration": xml("Configuration", currentLocale="en-AU", userDeviceName="Shed"),
        "PriceResponseCfg": price_response("/tp/1/rc/main", 10),
        "FileStatus": xml(
            "FileStatus",
            loadPercent=50,
            nextRequestAttempt=T0,
            request503Count=0,
            requestFailCount=0,
            status=1,
            statusTime=T0,
        ),
        "LoadShedAvailability": xml("LoadShedAvailability", sheddablePower=scaled(1500)),
        "FlowReservationRequest": flow_request(),
        "DERCapability": xml(
            "DERCapability", modesSupported="00500000", rtgMaxW=scaled(5000), type=4
        ),
        "DERSettings": xml("DERSettings", setGradW=0, setMaxW=scaled(4000), updatedTime=T0),
        "DERStatus": xml("DERStatus", readingTime=T0),
        "DERAvailability": xml("DERAvailability", readingTime=T0, statWAvail=scaled(3000)),
        "ProxiedDevice": xml("ProxiedDevice", **other, changedTime=T0),
        "AggregationPriority": xml(
            "AggregationPriority", mRID=mrid(71), PriorityData={"lFDI": lfdi}
        ),
        "AggregatedDevice": xml("AggregatedDevice", changedTime=T0, **other),
        "CurrentDERControls": xml("CurrentDERControls", updatedTime=T0),
        "DERComponent": xml("DERComponent", lFDI=other["lFDI"]),
    }


async def publish_everything(site, to):
    """The operator's side. Each resource goes under the nearest earlier one that can hold it."""
    billing = []
    for number, kind in enumerate(("Projection", "Target", "Historical")):
        billing += [
            xml(f"{kind}Reading", mRID=mrid(40 + number)),
            xml("BillingReadingSet", mRID=mrid(45 + number), timePeriod=NOW),
            xml("BillingReading", timePeriod=NOW, value=5, Charge={"kind": 0, "value": 9}),
        ]
    await site.publish(
        xml("DERProgram", mRID=mrid(10), primacy=70),
        curve(11),
        event("DERControl", 12, 0, 3600, DERControlBase={"opModVoltVar": "@/mine"}),
        xml("DefaultDERControl", mRID=mrid(13), DERControlBase={"opModConnect": True}),
        xml("DemandResponseProgram", mRID=mrid(20), primacy=70),
        event(
            "EndDeviceControl",
            *(21, 0, 3600),
            deviceCategory="08",
            drProgramMandatory=False,
            loadShiftForward=False,
        ),
        xml("TariffProfile", mRID=mrid(25), primacy=70, serviceCategoryKind=0),
        event("TimeTariffInterval", 26, 0, 3600, touTier=1),
        xml("ConsumptionTariffInterval", consumptionBlock=1, price=31, startValue=0),
        xml("MessagingProgram", mRID=mrid(30), locale="en-AU", primacy=70),
        event("TextMessage", 31, 0, 3600, priority=1, textMessage="Hello"),
        xml("CustomerAccount", mRID=mrid(35), currency=840, pricePowerOfTenMultiplier=-2),
        xml("ServiceSupplier", mRID=mrid(36), phone="555"),
        xml("CustomerAgreement", mRID=mrid(37)),
        xml("BillingPeriod", billToDate=100, interval=NOW),
        *billing,
        prepayment(),
        xml("AccountBalance", availableCredit=money(500)),
        xml("SupplyInterruptionOverride", interval=NOW),
        credit(51, 100),
        to=to,
    )
    await site.publish(firmware(), to=to, content=b"firmware")


async def report_everything(client, edev=None, lfdi=None):
    """The device's side, by following links."""
    edev, lfdi = edev or client.edev, lfdi or client.lfdi
    bodies = writable(lfdi)
    waiting = [await client.get(edev), *await client.follow("DERList", edev=edev)]
    while waiting:
        for link, href in waiting.pop().links().items():
            name = link.tag.partition("}")[2].removesuffix("Link")
            if body := bodies.get(name):
                await client.put(href, body)
                waiting.append(await client.get(href))
            elif body := bodies.get(name.removesuffix("List")):
                waiting.append(await client.get((await client.post(href, body)).location))
    mirror = await client.mirror(WATTS, role="49", lfdi=lfdi)
    await client.meter(mirror, 100, 5)
    readings = reading_set(150, {"value": 1}, {"value": 2})
    await client.post(
        mirror, xml("MirrorMeterReading", mRID=mrid(100), MirrorReadingSet=readings), 204
    )


RESPONSES = {
    "Response": "DERControl",
    "DERControlResponse": "DERControl",
    "DrResponse": "EndDeviceControl",
    "PriceResponse": "TimeTariffInterval",
    "TextResponse": "TextMessage",
    "FlowReservationResponseResponse": "FlowReservationResponse",
}


async def crawl(client, thorough=True):
    """Every href that links lead to, with the name of its resource.

    Unless `thorough`, it passes over links that a message brought with it and that lead nowhere.
    """
    found, waiting = {}, [("DeviceCapability", "/dcap")]
    while waiting:
        name, href = waiting.pop()
        if href in found:
            continue
        if not (thorough or re.fullmatch(r"(/[\w-]+)+", href, re.ASCII)):
            continue
        if (name in writable("") or not thorough) and await client.status(href) == 404:
            continue  # linked, so that the device can PUT it
        found[href] = name
        node = await client.get(f"{href}?l=255")
        assert node["@href"] == href
        if name.endswith("List"):
            assert int(node["@all"]) == int(node["@results"]) == len(node.items)
            waiting += [(item.tag, item["@href"]) for item in node.items]
            continue
        if "/rsp/" in href:
            found[href] = node.tag
        for link, target in node.links().items():
            waiting.append((link.tag.partition("}")[2].removesuffix("Link"), target))
            if thorough and link.tag.endswith("ListLink"):
                assert link.get("all") == (await client.get(target))["@all"], target
    return found


async def furnish(site, name, client, edev=None, lfdi=None, subscribe=True):
    await publish_everything(site, name)
    await report_everything(client, edev, lfdi)
    if subscribe:
        await client.subscribe(f"{edev or client.edev}/fsa", (await site.inbox(client)).url)
    await site.fleet.dispatch(Level(1), to=name, duration=timedelta(hours=1))
    found = await crawl(client)
    for status, (root, kind) in enumerate(RESPONSES.items(), 1):
        subject = await client.get(next(href for href in found if found[href] == kind))
        await client.respond(subject, status, root, lfdi=lfdi)
    return await crawl(client)
