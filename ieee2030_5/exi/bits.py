"""EXI's primitive values. A stream is a string of 0 and 1, which Python slices and joins fast."""

from gridcore.binding import MessageError

OCTETS = tuple(f"{octet:08b}" for octet in range(256))
_CONTINUED = OCTETS[128:]
_LONGEST_NUMBER = 70  # bits; the widest type has 64


def corrupt(cause: str) -> MessageError:
    return MessageError(f"not a valid EXI stream: {cause}")


def width(choices: int) -> int:
    """How many bits tell so many choices apart."""
    return max(choices - 1, 0).bit_length()


def fixed(value: int, bits: int) -> str:
    return bin(value | 1 << bits)[3:]


def unsigned(value: int) -> str:
    bits = ""
    while value > 127:
        bits += _CONTINUED[value & 127]
        value >>= 7
    return bits + OCTETS[value]


def unpack(data: bytes) -> str:
    return bin(int.from_bytes(b"\x01" + data))[3:]


def pack(bits: str) -> bytes:
    padding = -len(bits) % 8
    return (int(bits, 2) << padding).to_bytes((len(bits) + padding) // 8)


def characters(text: str, alphabet: str = "") -> str:
    """Code points, or places in the alphabet that a type's pattern allows."""
    if alphabet:
        bits = width(len(alphabet) + 1)
        return "".join(fixed(alphabet.index(letter), bits) for letter in text)
    if text.isascii():
        return unpack(text.encode())
    return "".join(unsigned(ord(letter)) for letter in text)


class BitReader:
    def __init__(self, data: bytes) -> None:
        self.bits = unpack(data)
        self.at = 0

    def take(self, count: int) -> int:
        start = self.at
        end = self.at = start + count
        if end > len(self.bits):
            raise corrupt("it ends too early")
        return int(self.bits[start:end], 2) if count else 0

    def choice(self, choices: int) -> int:
        chosen = self.take(width(choices))
        if chosen >= choices:
            raise corrupt(f"an unknown code before bit {self.at}")
        return chosen

    def unsigned(self) -> int:
        value = shift = 0
        while (octet := self.take(8)) > 127:
            value |= (octet & 127) << shift
            shift += 7
            if shift >= _LONGEST_NUMBER:
                raise corrupt(f"a number before bit {self.at} is too large")
        return value | octet << shift

    def octets(self, count: int) -> bytes:
        return self.take(8 * count).to_bytes(count)

    def characters(self, count: int, alphabet: str = "") -> str:
        if alphabet:
            places = (self.choice(len(alphabet) + 1) for _ in range(count))
            return "".join(alphabet[place : place + 1] or self._character() for place in places)
        start = self.at
        if (octets := self.octets(count)).isascii():
            return octets.decode()
        self.at = start
        return "".join(self._character() for _ in range(count))

    def _character(self) -> str:
        point = self.unsigned()
        if point > 0x10FFFF or 0xD800 <= point <= 0xDFFF:
            raise corrupt(f"{point:#x} is no character")
        return chr(point)
