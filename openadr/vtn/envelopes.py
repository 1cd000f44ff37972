"""Bytes to payloads and back, for one VEN: its edition, and its signatures."""

from collections.abc import Sequence

from cryptography.hazmat.primitives.asymmetric import rsa
from lxml import etree

from gridcore import binding
from gridcore.binding import MessageError, Model
from gridcore.clients.errors import TransportError
from gridcore.pem import Credential
from gridcore.vocabulary import Device
from openadr import codec
from openadr.model import OadrPoll
from openadr.signatures import SignatureError, Verifier, sign
from openadr.vtn.mail import Mailbox
from openadr.vtn.settings import VtnSettings
from openadr.wire import lenient, profile_a

LONGEST_POLL_KEPT = 2048


def _read(root: etree._Element, device: Device | None) -> codec.Message[Model]:
    try:
        return codec.read(root)
    except MessageError as fault:
        if device is None:
            raise
        is_lenient = device.options.get("xml") == "lenient"
        try:
            message = codec.read(lenient.mended(root))
        except MessageError as remaining:
            raise remaining if is_lenient else fault from None
        if is_lenient:
            return message
        remedy = "the VEN's option xml=lenient at this VTN would accept it"
        raise MessageError(f"{fault.cause}; {remedy}", fault.path, fault.line) from None


class Envelopes:
    def __init__(self, settings: VtnSettings, max_depth: int) -> None:
        self._settings = settings
        self._max_depth = max_depth
        self._verifier = Verifier(settings.signature_window)
        self._polls: dict[int, tuple[bytes, Model]] = {}  # a VEN repeats the same bytes
        self.credentials: Sequence[Credential] = ()

    def _required(self, device: Device) -> bool:
        default = "optional" if "jid" in device.options else self._settings.signatures
        return device.edition != "2.0a" and device.options.get("signatures", default) == "required"

    def owes_signature(self, box: Mailbox) -> bool:
        return self._required(box.device) or bool(box.registration and box.registration.signs)

    def credential(self, prefer_rsa: bool = False) -> Credential:
        return min(
            self.credentials, key=lambda own: isinstance(own.key, rsa.RSAPrivateKey) != prefer_rsa
        )

    def open(self, body: bytes, device: Device | None, as_2_0a: bool) -> tuple[Model, bool]:
        """The payload, and whether it was signed. A signature that is there must hold."""
        try:
            if as_2_0a:
                return profile_a.read(body, self._max_depth), False
            known = self._polls.get(device.id) if device else None
            if device and known and known[0] == body and not self._required(device):
                return known[1], False
            root = binding.parse(body, max_depth=self._max_depth)
            message = _read(root, device)
            if device is None:
                return message.model, False
            if message.signed:
                self._verifier.verify(root, [device.fingerprint or ""])
            elif self._required(device):
                raise SignatureError("this VEN must sign its messages, and this one is unsigned")
            elif isinstance(message.model, OadrPoll) and len(body) < LONGEST_POLL_KEPT:
                self._polls[device.id] = body, message.model
        except MessageError as error:
            raise TransportError(str(error), 406) from error
        except SignatureError as error:
            raise TransportError(str(error), 403) from error
        return message.model, message.signed

    def seal(self, payload: Model, as_2_0a: bool, signer: Credential | None = None) -> bytes:
        if as_2_0a:
            return profile_a.write(payload)
        return sign(payload, signer) if signer else codec.write(payload)
