"""OpenSSL's reasons for a failed handshake, in plain words."""

import ssl
from typing import Literal

from gridcore.tls.profiles import SEP2, Profile

Side = Literal["client", "server"]

LEGACY_RENEGOTIATION = (
    "it lacks secure renegotiation (RFC 5746), as some smart meters do; on a network that you "
    "trust, allow that with --legacy-renegotiation, or legacy_renegotiation=True"
)


def explain_verify_code(code: int, fallback: str) -> str:
    """Why a chain failed, from OpenSSL's X509_V_ERR number."""
    match code:
        case 2 | 20 | 21:
            return (
                "it does not lead to a trusted root: either an intermediate certificate "
                "is missing, or its root must be added to the trusted ones"
            )
        case 7:
            return "a signature in its chain is wrong"
        case 9:
            return "it, or an issuer, is not valid yet; check the clock"
        case 10:
            return "it, or an issuer, has expired"
        case 18:
            return "it is self-signed, and is not among the trusted or enrolled certificates"
        case 19:
            return "its root is not among the trusted ones"
        case 24 | 32 | 79:
            return "one of its issuers has no right to sign certificates"
        case 25:
            return "its chain is longer than an issuer allows"
        case 26:
            return "its key usage, or an issuer's, does not allow this role in TLS"
        case 34:
            return "it, or an issuer, has a critical extension that is not understood"
        case 47 | 48 | 51:
            return "it breaks an issuer's name constraints"
        case 62 | 64:
            return "it was issued for another host name or address"
        case 66 | 67 | 68:
            return "a key or a signature in its chain is too weak"
    return fallback


def explain(error: OSError, profile: Profile, peer: Side) -> str:
    """Why a handshake with `peer` failed."""
    if isinstance(error, ssl.SSLCertVerificationError) and hasattr(error, "verify_code"):
        why = explain_verify_code(error.verify_code, error.verify_message)
        return f"the {peer}'s certificate is refused: {why}"
    reason = getattr(error, "reason", None) or ""
    suites = " or ".join(profile.mandatory_suites)
    match reason.rpartition("ALERT_")[2]:
        case "NO_SHARED_CIPHER":
            curve = " on the curve P-256" if profile.curve else ""
            return (
                f"the {peer} offers no cipher suite of ours; {profile.name} needs {suites}{curve}"
            )
        case "UNSUPPORTED_PROTOCOL" | "PROTOCOL_VERSION" | "VERSION_TOO_LOW":
            return f"the {peer} does not offer TLS 1.2, which {profile.name} needs"
        case "HTTP_REQUEST" | "HTTPS_PROXY_REQUEST":
            return f"the {peer} spoke plain HTTP; its URL must start with https://"
        case "WRONG_VERSION_NUMBER" | "UNKNOWN_PROTOCOL" | "RECORD_LAYER_FAILURE":
            return f"the {peer} does not speak TLS on this port"
        case "UNSAFE_LEGACY_RENEGOTIATION_DISABLED":
            if profile is SEP2 and peer == "server":
                return f"the server is refused: {LEGACY_RENEGOTIATION}"
            return f"the {peer} lacks secure renegotiation (RFC 5746); update its TLS library"
        case "WRONG_CURVE" | "NO_SHARED_GROUPS":
            return f"the {peer} uses a curve that is not on offer; P-256 always is"
        case "UNKNOWN_CA":
            return f"the {peer} does not trust the issuer of our certificate; give it our root"
        case "CERTIFICATE_EXPIRED":
            return f"the {peer} finds our certificate expired; check its dates and both clocks"
        case "BAD_CERTIFICATE" | "CERTIFICATE_UNKNOWN" | "UNSUPPORTED_CERTIFICATE":
            return f"the {peer} refuses our certificate; check its names, dates and chain"
        case "HANDSHAKE_FAILURE":
            return f"the {peer} gave up: it lacks {suites}, or wants another certificate from us"
        case "" | "UNEXPECTED_EOF_WHILE_READING" if isinstance(
            error, ssl.SSLEOFError | ConnectionResetError | BrokenPipeError
        ):
            return f"the {peer} hung up during the handshake; its log may say why"
    return reason.lower().replace("_", " ") or str(error)
