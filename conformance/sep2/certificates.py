"""The certificate checks that a server and a client both face."""

from collections.abc import Iterator

from cryptography import x509

from certs import Specimens
from certs.templates import FOREVER, HARDWARE_MODULE_NAME
from conformance.case_context import CaseContext
from gridcore.pem import Credential


def chains(specimens: Specimens) -> Iterator[tuple[str, Credential, bool]]:
    """COMM-004's chains: what each is, and whether it must be accepted."""
    for depth in (2, 3, 4):
        yield f"a chain of {depth}", specimens.of_depth(depth), True
    yield "a MICA with a critical extended key usage", specimens.critical_key_purpose(), False
    yield "a MICA with name constraints", specimens.name_constraints(), False
    yield "a MICA with a policy mapping", specimens.policy_mapping(), False
    yield "a self-signed certificate", specimens.self_signed(), False


def check_device_certificate(t: CaseContext, der: bytes) -> None:
    """Deployed servers often use a web certificate, so a departure is only a warning."""
    certificate = x509.load_der_x509_certificate(der)
    critical = {type(e.value): e.value for e in certificate.extensions if e.critical}
    names = critical.get(x509.SubjectAlternativeName, [])
    usage, policies = critical.get(x509.KeyUsage), critical.get(x509.CertificatePolicies, [])
    for held, wanted, rule in (
        (certificate.not_valid_after_utc == FOREVER, "no expiry (99991231235959Z)", "SEC-5"),
        (not certificate.subject.rdns, "an empty subject", "SEC-6"),
        (
            any(getattr(name, "type_id", None) == HARDWARE_MODULE_NAME for name in names),
            "a critical hardwareModuleName",
            "SEC-6",
        ),
        (
            usage and usage.digital_signature and usage.key_agreement,
            "a critical key usage of digitalSignature and keyAgreement",
            "SEC-6",
        ),
        (
            any(".4.1.40732.1." in policy.policy_identifier.dotted_string for policy in policies),
            "a critical policy that names its device type",
            "SEC-7",
        ),
    ):
        t.should(held, f"expected the certificate to have {wanted}", rule=rule)
