"""A smart meter's TLS 1.2, written out by hand, as OpenSSL cannot leave out RFC 5746.

It has the one suite of IEEE 2030.5, asks for no client certificate, and answers each GET.
"""

import contextlib
import hashlib
import hmac
import os
import socketserver
import threading

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.ciphers.aead import AESCCM
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

VERSION, CCM8 = b"\3\3", b"\xc0\xae"
CHANGE_CIPHER, HANDSHAKE, DATA = 20, 22, 23
RENEGOTIATION_INFO = b"\xff\x01\0\1\0"


def _sized(octets, data):
    return len(data).to_bytes(octets) + data


def _prf(secret, seed, length):
    out, chained = b"", seed
    while len(out) < length:
        chained = hmac.digest(secret, chained, "sha256")
        out += hmac.digest(secret, chained + seed, "sha256")
    return out[:length]


class _Session(socketserver.StreamRequestHandler):
    timeout = 30

    def handle(self):
        self.transcript, self.reading, self.writing, self.read, self.written = b"", None, None, 0, 0
        with contextlib.suppress(EOFError, OSError):
            self.shake()
            while True:
                path = self.receive(DATA).split()[1].decode().partition("?")[0]
                self.server.asked.append(path)
                body = self.server.pages.get(path, "").encode()
                head = f"HTTP/1.1 {'200 OK' if body else '404 Not Found'}\r\n"
                head += f"Content-Type: application/sep+xml\r\nContent-Length: {len(body)}\r\n\r\n"
                self.send(DATA, head.encode() + body)

    def receive(self, kind):
        header = self.rfile.read(5)
        if len(header) < 5 or header[0] != kind:  # an alert, or it hung up
            raise EOFError
        data = self.rfile.read(int.from_bytes(header[3:]))
        if self.reading:
            cipher, salt = self.reading
            bound = self.read.to_bytes(8) + header[:3] + (len(data) - 16).to_bytes(2)
            data = cipher.decrypt(salt + data[:8], data[8:], bound)
            self.read += 1
        self.transcript += data if kind == HANDSHAKE else b""
        return data

    def send(self, kind, data):
        header = bytes([kind]) + VERSION
        if self.writing:
            (cipher, salt), number = self.writing, self.written.to_bytes(8)
            bound = number + header + len(data).to_bytes(2)
            data = number + cipher.encrypt(salt + number, data, bound)
            self.written += 1
        self.wfile.write(header + _sized(2, data))

    def say(self, kind, body):
        message = bytes([kind]) + _sized(3, body)
        self.transcript += message
        self.send(HANDSHAKE, message)

    def shake(self):
        meter, own = self.server, ec.generate_private_key(ec.SECP256R1())
        theirs, ours = self.receive(HANDSHAKE)[6:38], os.urandom(32)
        extensions = _sized(2, RENEGOTIATION_INFO) if meter.rfc_5746 else b""
        self.say(2, VERSION + ours + b"\0" + CCM8 + b"\0" + extensions)
        self.say(11, _sized(3, _sized(3, meter.der)))
        point = own.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
        offer = b"\3\0\x17" + _sized(1, point)
        signature = meter.key.sign(theirs + ours + offer, ec.ECDSA(hashes.SHA256()))
        self.say(12, offer + b"\4\3" + _sized(2, signature))
        self.say(14, b"")
        peer = self.receive(HANDSHAKE)[5:]
        peer = ec.EllipticCurvePublicKey.from_encoded_point(ec.SECP256R1(), peer)
        master = _prf(own.exchange(ec.ECDH(), peer), b"master secret" + theirs + ours, 48)
        keys = _prf(master, b"key expansion" + ours + theirs, 40)
        self.receive(CHANGE_CIPHER)
        self.reading = AESCCM(keys[:16], 8), keys[32:36]
        self.receive(HANDSHAKE)
        self.send(CHANGE_CIPHER, b"\1")
        self.writing = AESCCM(keys[16:32], 8), keys[36:]
        digest = hashlib.sha256(self.transcript).digest()
        self.say(20, _prf(master, b"server finished" + digest, 12))


@contextlib.contextmanager
def meter(credential, pages, *, rfc_5746=False, key=None):
    """Yields the server, with its `url` and the paths `asked`. An impostor signs with `key`."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Session) as server:
        server.daemon_threads = True
        server.der, server.key = credential.der, key or credential.key
        server.pages, server.rfc_5746, server.asked = pages, rfc_5746, []
        server.url = f"https://127.0.0.1:{server.server_address[1]}"
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()
