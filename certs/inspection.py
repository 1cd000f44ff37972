"""What a certificate says, and what is wrong with it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal

from cryptography import x509

from certs import templates
from certs.hosts import hosts_of
from certs.verify import ChainError, build_path
from gridcore.identity import fingerprint_of, lfdi_of, sfdi_of
from gridcore.pem import CertificateError, der_of
from gridcore.tls import OPENADR, SEP2, Profile, describe_key, label_of
from gridcore.tls.profiles import UNREADABLE


@dataclass(frozen=True)
class Finding:
    """One aspect of a check. A `fail` stops a connection; a `warn` may, with a strict peer."""

    topic: str
    verdict: Literal["ok", "warn", "fail"]
    text: str


def name_of(name: x509.Name) -> str:
    return name.rfc4514_string({x509.NameOID.SERIAL_NUMBER: "serialNumber"})


def describe(certificate: x509.Certificate) -> dict[str, object]:
    der = der_of(certificate)
    try:
        return {
            "subject": name_of(certificate.subject),
            "issuer": name_of(certificate.issuer),
            "key": describe_key(certificate),
            "not_before": certificate.not_valid_before_utc.isoformat(),
            "not_after": certificate.not_valid_after_utc.isoformat(),
            "hosts": [str(host.value) for host in hosts_of(certificate)],
            "policies": [
                policy.policy_identifier.dotted_string for policy in _policies(certificate)
            ],
            "lfdi": lfdi_of(der).hex().upper(),
            "sfdi": sfdi_of(lfdi_of(der)),
            "fingerprint": fingerprint_of(der),
        }
    except UNREADABLE as error:
        raise CertificateError(f"The certificate is malformed ({error}).") from error


def profile_of(certificate: x509.Certificate) -> Profile:
    """The standard that a certificate seems made for."""
    describe(certificate)  # refuses a malformed one
    policies = [policy.policy_identifier.dotted_string for policy in _policies(certificate)]
    marked = any(policy.startswith("1.3.6.1.4.1.40732.") for policy in policies)
    named = "2030.5" in certificate.subject.rfc4514_string()
    return SEP2 if marked or named or len(certificate.subject) == 0 else OPENADR


def check_chain(
    chain: Sequence[x509.Certificate], roots: bytes | None, profile: Profile
) -> list[Finding]:
    """Judge a chain, leaf first: trust, dates, keys and the standard's profile."""
    for certificate in chain:
        describe(certificate)  # refuses a malformed one
    path = list(chain)
    if roots is None:
        trust = Finding("chain", "warn", "not checked, as no root is known; give one with --ca")
    else:
        try:
            path = build_path(chain, roots)
            trust = Finding("chain", "ok", f"{len(path)} deep, up to {label_of(path[-1])}")
        except ChainError as error:
            top = name_of(chain[-1].issuer)
            trust = Finding("chain", "fail", f"{error} (its last issuer is {top!r})")
    findings = [trust, *(list(_dates(path)) or [Finding("dates", "ok", "valid today")])]
    if problem := profile.key_problem(path[0]):
        return [*findings, Finding("key", "fail", problem)]
    findings.append(Finding("key", "ok", describe_key(path[0])))
    if problem := profile.chain_problem(path):
        return [*findings, Finding("profile", "fail", problem)]
    departures = [
        Finding("profile", "warn", f"{label_of(certificate)} {departure}")
        for certificate in (path if profile is SEP2 else [])
        for departure in _sep2_departures(certificate)
    ]
    return findings + (departures or [Finding("profile", "ok", f"meets {profile.name}")])


def _dates(chain: Sequence[x509.Certificate]) -> Iterator[Finding]:
    now = datetime.now(UTC)
    for certificate in chain:
        start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
        label = label_of(certificate)
        if now < start:
            yield Finding("dates", "fail", f"{label} is not valid before {start:%F %H:%M} UTC")
        elif now > end:
            yield Finding("dates", "fail", f"{label} expired on {end:%F %H:%M} UTC")
        elif end - now < timedelta(days=30):
            yield Finding("dates", "warn", f"{label} expires on {end:%F}; renew it")


def _policies(certificate: x509.Certificate) -> list[x509.PolicyInformation]:
    return [
        policy
        for extension in certificate.extensions
        if isinstance(extension.value, x509.CertificatePolicies)
        for policy in extension.value
    ]


def _sep2_departures(certificate: x509.Certificate) -> Iterator[str]:
    """Where a certificate leaves the profile of clause 6.11, in ways that we tolerate."""
    values = {type(extension.value): extension.value for extension in certificate.extensions}
    critical = {type(ext.value) for ext in certificate.extensions if ext.critical}
    is_ca = x509.BasicConstraints in values and values[x509.BasicConstraints].ca
    self_issued = certificate.subject == certificate.issuer
    if certificate.not_valid_after_utc != templates.FOREVER:
        yield "should be valid until 9999-12-31"
    if describe_key(certificate) != "ECC P-256":
        yield "should have an ECC P-256 key"
    if x509.KeyUsage not in critical:
        yield "should have a critical key usage"
    if x509.CertificatePolicies not in critical:
        yield "should have critical certificate policies"
    if any(policy.policy_qualifiers for policy in _policies(certificate)):
        yield "should have no policy qualifiers"
    if not self_issued and x509.AuthorityKeyIdentifier not in values:
        yield "should have an authority key identifier"
    if is_ca:
        key_id = values.get(x509.SubjectKeyIdentifier)
        if key_id is None or len(key_id.digest) != 8:
            yield "should have a subject key identifier of 8 octets"
    elif not self_issued:
        if len(certificate.subject):
            yield "should have an empty subject"
        if x509.SubjectAlternativeName not in critical or not any(
            isinstance(name, x509.OtherName) and name.type_id == templates.HARDWARE_MODULE_NAME
            for name in values[x509.SubjectAlternativeName]
        ):
            yield "should name its hardware module in a critical subjectAltName"
