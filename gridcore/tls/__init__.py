"""Mutual TLS as IEEE 2030.5 and OpenADR 2.0b prescribe it, for servers and clients."""

from gridcore.pem import CertificateError, Credential
from gridcore.tls.client import ServerRefused, openadr_client_context, sep2_client_context
from gridcore.tls.peer import Peer
from gridcore.tls.profiles import OPENADR, SEP2, Profile, describe_key, label_of
from gridcore.tls.reasons import explain, explain_verify_code
from gridcore.tls.server import ServerTls, check_pinnable

__all__ = ["CertificateError", "Credential", "openadr_client_context", "sep2_client_context"]
