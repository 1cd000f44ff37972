"""XML signatures as the profile has them: detached, two references, and replay protection."""

import base64
import hashlib
import heapq
import secrets
import time
from collections.abc import Callable, Collection
from datetime import UTC, datetime

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa, utils
from lxml import etree

from gridcore import binding
from gridcore.binding import Model
from gridcore.binding.temporal import parse_time
from gridcore.errors import TielineError
from gridcore.identity import fingerprint_of
from gridcore.pem import Credential
from openadr import codec

_DS = "http://www.w3.org/2000/09/xmldsig#"
_DSP = codec.NAMESPACE + "/xmldsig-properties"
_NAMES = {"ds": _DS, "dsp": _DSP}
_C14N = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315"
_SHA256 = "http://www.w3.org/2001/04/xmlenc#sha256"
_RSA = "http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"
_ECDSA = "http://www.w3.org/2001/04/xmldsig-more#ecdsa-sha256"

Element = etree._Element


class SignatureError(TielineError):
    """The message is not to be acted on."""


def _canonical(element: Element, comments: bool = False) -> bytes:
    # lxml's C14N of a subtree drops or invents default namespaces, so it gets a document.
    alone = etree.fromstring(etree.tostring(element, with_tail=False))
    return etree.tostring(alone, method="c14n", with_comments=comments)


def _digest(element: Element) -> bytes:
    return hashlib.sha256(_canonical(element)).digest()


def _add(parent: Element, name: str, text: str | bytes | None = None, **attributes: str) -> Element:
    prefix, _, local = name.rpartition(":")
    child = etree.SubElement(parent, f"{{{_NAMES[prefix or 'ds']}}}{local}", attributes)
    child.text = base64.b64encode(text).decode() if isinstance(text, bytes) else text
    return child


def sign(payload: Model, credential: Credential, now: float | None = None) -> bytes:
    """The payload in a signed envelope. Sign again for each attempt to send it."""
    root = binding.parse(codec.write(payload, signed_object_id="signedObject"))
    key, signed_object = credential.key, root[0]
    signature = etree.Element(f"{{{_DS}}}Signature", {"Id": "signature"}, _NAMES)
    root.insert(0, signature)
    info, value = _add(signature, "SignedInfo"), _add(signature, "SignatureValue")
    _add(_add(_add(signature, "KeyInfo"), "X509Data"), "X509Certificate", credential.der)
    stamp = _add(signature, "Object", Id="replayProtect")
    holder = _add(_add(stamp, "SignatureProperties"), "SignatureProperty", Target="#signature")
    protect = _add(holder, "dsp:ReplayProtect")
    sent = datetime.fromtimestamp(time.time() if now is None else now, UTC)
    _add(protect, "dsp:timestamp", f"{sent:%Y-%m-%dT%H:%M:%S.%f}Z")
    _add(protect, "dsp:nonce", secrets.token_hex(16))
    _add(info, "CanonicalizationMethod", Algorithm=_C14N)
    _add(info, "SignatureMethod", Algorithm=_RSA if isinstance(key, rsa.RSAPrivateKey) else _ECDSA)
    for uri, element in (("#signedObject", signed_object), ("#replayProtect", stamp)):
        reference = _add(info, "Reference", URI=uri)
        # The default, but some verifiers assume another when it is not named.
        _add(_add(reference, "Transforms"), "Transform", Algorithm=_C14N)
        _add(reference, "DigestMethod", Algorithm=_SHA256)
        _add(reference, "DigestValue", _digest(element))
    if isinstance(key, rsa.RSAPrivateKey):
        seal = key.sign(_canonical(info), padding.PKCS1v15(), hashes.SHA256())
    else:
        pair = utils.decode_dss_signature(key.sign(_canonical(info), ec.ECDSA(hashes.SHA256())))
        seal = b"".join(number.to_bytes((key.key_size + 7) // 8) for number in pair)
    value.text = base64.b64encode(seal).decode()
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8")


def _one(parent: Element, path: str) -> Element:
    found = parent.findall(path, _NAMES)
    if len(found) != 1:
        raise SignatureError(f"the signature needs one {path.rpartition(':')[2]}, not {len(found)}")
    return found[0]


def _text(element: Element) -> str:
    return str(element.xpath("string()")).strip()


def _require_algorithm(element: Element, *allowed: str) -> str:
    if (algorithm := element.get("Algorithm", "")) not in allowed:
        raise SignatureError(f"the algorithm {algorithm!r} is not accepted; use {allowed[0]}")
    return algorithm


def _check_seal(signature: Element, info: Element, certificate: x509.Certificate) -> None:
    method = _require_algorithm(
        _one(info, "ds:CanonicalizationMethod"), _C14N, _C14N + "#WithComments"
    )
    key, signed = certificate.public_key(), _canonical(info, comments=method != _C14N)
    is_rsa = isinstance(key, rsa.RSAPublicKey)
    _require_algorithm(_one(info, "ds:SignatureMethod"), _RSA if is_rsa else _ECDSA)
    seal = base64.b64decode(_text(_one(signature, "ds:SignatureValue")))
    if isinstance(key, rsa.RSAPublicKey):
        key.verify(seal, signed, padding.PKCS1v15(), hashes.SHA256())
    elif isinstance(key, ec.EllipticCurvePublicKey):
        half = len(seal) // 2
        pair = int.from_bytes(seal[:half]), int.from_bytes(seal[half:])
        key.verify(utils.encode_dss_signature(*pair), signed, ec.ECDSA(hashes.SHA256()))
    else:
        raise SignatureError("the signer's key is neither RSA nor ECC")


def _covered_stamp(root: Element, signature: Element, info: Element) -> Element:
    """Check both digests. Elements are found by their place, so a moved one is never covered."""
    signed_object = _one(root, f"{{{codec.NAMESPACE}}}oadrSignedObject")
    stamp = _one(signature, "ds:Object")
    owed = {
        f"#{signed_object.get(f'{{{codec.NAMESPACE}}}Id')}": signed_object,
        f"#{stamp.get('Id') or stamp.get('id')}": stamp,
    }
    references = info.findall("ds:Reference", _NAMES)
    if len(owed) != 2 or sorted(each.get("URI", "") for each in references) != sorted(owed):
        raise SignatureError("the signature must refer to oadrSignedObject and to ReplayProtect")
    for reference in references:
        for transform in reference.iterfind("ds:Transforms/ds:Transform", _NAMES):
            _require_algorithm(transform, _C14N, _C14N + "#WithComments")
        _require_algorithm(_one(reference, "ds:DigestMethod"), _SHA256)
        element = owed[reference.get("URI", "")]
        if _digest(element) != base64.b64decode(_text(_one(reference, "ds:DigestValue"))):
            raise SignatureError(f"{etree.QName(element).localname} changed after it was signed")
    return _one(stamp, "ds:SignatureProperties/ds:SignatureProperty/dsp:ReplayProtect")


class Verifier:
    """Checks signatures, and remembers each nonce for as long as its timestamp would pass."""

    def __init__(self, window: float = 300, now: Callable[[], float] = time.time) -> None:
        self._window = window
        self._now = now
        self._nonces: set[bytes] = set()
        self._expiries: list[tuple[float, bytes]] = []

    def verify(self, root: Element, signers: Collection[str]) -> None:
        """Raise SignatureError unless one of these fingerprints signed this envelope just now."""
        signature = _one(root, "ds:Signature")
        info = _one(signature, "ds:SignedInfo")
        try:
            chain = signature.iterfind("ds:KeyInfo/ds:X509Data/ds:X509Certificate", _NAMES)
            shown = {fingerprint_of(der := base64.b64decode(_text(each))): der for each in chain}
            signer = next((name for name in shown if name in signers), None)
            if signer is None:
                raise SignatureError(
                    f"it is signed with the certificate {next(iter(shown), '(none shown)')}, "
                    f"not with {' or '.join(signers) or 'a pinned one'}"
                )
            _check_seal(signature, info, x509.load_der_x509_certificate(shown[signer]))
            stamp = _covered_stamp(root, signature, info)
            sent = parse_time(_text(_one(stamp, "dsp:timestamp"))).timestamp()
        except InvalidSignature:
            raise SignatureError("the signature value does not match what was signed") from None
        except (ValueError, UnsupportedAlgorithm, etree.LxmlError) as error:
            raise SignatureError(f"the signature cannot be read: {error}") from error
        self._spend(signer + _text(_one(stamp, "dsp:nonce")), sent)

    def _spend(self, nonce: str, sent: float) -> None:
        now, key = self._now(), hashlib.sha256(nonce.encode()).digest()[:16]
        if abs(now - sent) > self._window:
            raise SignatureError(
                f"the signature's timestamp is {abs(now - sent):.0f} s from this clock, "
                f"and {self._window:g} s are allowed; check both clocks"
            )
        while self._expiries and self._expiries[0][0] < now:
            self._nonces.discard(heapq.heappop(self._expiries)[1])
        if key in self._nonces:
            raise SignatureError("this signed message is a replay: its nonce was seen before")
        self._nonces.add(key)
        heapq.heappush(self._expiries, (sent + self._window, key))
