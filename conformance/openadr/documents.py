"""Reading a payload by the local names of its elements, with none of Tieline's models."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

from lxml import etree

from conformance.exchange import Element, Exchange, Message, path_of

_DURATION = re.compile(
    r"([+-]?)P?(?:(\d+)W)?(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+)S)?)?"
)
_UNITS = (604_800, 31_536_000, 2_592_000, 86_400, 3600, 60, 1)
_SERVICES = {"Poll": "OadrPoll", "Event": "EiEvent", "Report": "EiReport", "Opt": "EiOpt"}


def service_of(name: str) -> str:
    return next((s for end, s in _SERVICES.items() if name.endswith(end)), "EiRegisterParty")


@dataclass(frozen=True)
class Doc:
    """An element and the exchange that it came in. One that is absent is false, and empty."""

    element: Element | None
    exchange: Exchange | None = None

    def __bool__(self) -> bool:
        return self.element is not None

    @property
    def name(self) -> str:
        return "" if self.element is None else etree.QName(self.element).localname

    @property
    def namespace(self) -> str:
        return "" if self.element is None else etree.QName(self.element).namespace or ""

    @property
    def certificate(self) -> bytes | None:
        """Of the target, if it sent this as a request."""
        return self.exchange.certificate if self.exchange else None

    @property
    def mark(self) -> str | None:
        """Where a report highlights it."""
        return None if self.element is None else path_of(self.element)

    @property
    def text(self) -> str:
        return "" if self.element is None else str(self.element.xpath("string()")).strip()

    @property
    def children(self) -> list["Doc"]:
        return self.all("./*")

    def all(self, path: str) -> list["Doc"]:
        """`a/b` is each b in an a at any depth; `./a` is a child."""
        steps = [step if step in (".", "*") else "{*}" + step for step in path.split("/")]
        query = "/".join(steps) if steps[0] == "." else ".//" + "/".join(steps)
        found = () if self.element is None else self.element.iterfind(query)
        return [Doc(element, self.exchange) for element in found]

    def one(self, path: str) -> "Doc":
        return next(iter(self.all(path)), Doc(None, self.exchange))

    def texts(self, path: str) -> list[str]:
        return [found.text for found in self.all(path)]

    def __getitem__(self, path: str) -> str:
        return self.one(path).text

    @property
    def code(self) -> str:
        """The payload's response code, or an entry's."""
        return self["eiResponse/responseCode"] or self["./responseCode"]

    def seconds(self, path: str) -> int | None:
        if not (found := _DURATION.fullmatch(text := self[path])) or not text:
            return None
        total = sum(int(n or 0) * unit for n, unit in zip(found.groups()[1:], _UNITS, strict=True))
        return -total if found[1] == "-" else total

    def time(self, path: str) -> float | None:
        try:
            moment = datetime.fromisoformat(self[path])
        except ValueError:
            return None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()

    def number(self, path: str) -> float | None:
        try:
            return float(self[path])
        except ValueError:
            return None

    def having(self, path: str, key: str, value: str) -> "Doc":
        """The first element at `path` whose `key` has this value."""
        return next((d for d in self.all(path) if d[key] == value), Doc(None, self.exchange))

    def event(self, event_id: str) -> "Doc":
        return self.having("oadrEvent", "eventID", event_id)


def payload_in(message: Message | None, exchange: Exchange | None = None) -> Doc:
    """The payload, in its envelope or bare. A reply that is not a 200 has none."""
    if message is None or (exchange and message is exchange.response and exchange.status != 200):
        return Doc(None, exchange)
    root = Doc(message.xml, exchange)
    return root.one("./oadrSignedObject/*") if root.name == "oadrPayload" else root


def theirs(exchange: Exchange) -> Doc:
    return payload_in(exchange.theirs, exchange)
