"""An NBD client that writes the wire format itself, and so can break the rules."""

import socket
import struct

from support import MIB, PATIENCE

READ, WRITE, DISCONNECT, FLUSH, TRIM, CACHE, WRITE_ZEROES, BLOCK_STATUS = range(8)
EXPORT_NAME, ABORT, LIST, STARTTLS, INFO, GO, STRUCTURED_REPLY = 1, 2, 3, 5, 6, 7, 8
LIST_META_CONTEXT, SET_META_CONTEXT = 9, 10
ACK = 1
UNSUPPORTED, INVALID, TLS_REQUIRED, UNKNOWN, TOO_BIG = (2**31 + n for n in (1, 3, 5, 6, 9))
EINVAL, ENOSPC, ESHUTDOWN = 22, 28, 108


def request(command, offset=0, length=0, cookie=0, flags=0):
    return struct.pack(">IHHQQI", 0x25609513, flags, command, cookie, offset, length)


def contexts(*queries, export=b""):
    """The data of an option about metadata contexts."""
    def counted(text):
        return struct.pack(">I", len(text)) + text

    return counted(export) + struct.pack(">I", len(queries)) + b"".join(map(counted, queries))


class RawClient:
    def __init__(self, case, flags=3):
        self.socket = socket.socket(socket.AF_UNIX)
        case.addCleanup(self.socket.close)
        self.socket.settimeout(PATIENCE)
        self.socket.connect(str(case.path("nbd.sock")))
        self.answers = []
        self.greeted = self.receive(18) == b"NBDMAGICIHAVEOPT\0\3"
        if self.greeted:
            self.send(struct.pack(">I", flags))

    def send(self, data):
        self.socket.sendall(data)

    def receive(self, size):
        """Fewer bytes mean that the server closed the connection."""
        data = bytearray()
        try:
            while len(data) < size and (part := self.socket.recv(min(size - len(data), MIB))):
                data += part
        except ConnectionResetError:
            pass
        return bytes(data)

    def send_option(self, option, data=b"", length=None):
        self.send(b"IHAVEOPT" + struct.pack(">II", option, length or len(data)) + data)

    def option(self, option, data=b"", length=None):
        """Returns the type of the last reply, and leaves the data of the others in `answers`."""
        self.answers = []
        self.send_option(option, data, length)
        while True:
            _, _, kind, size = struct.unpack(">QIII", self.receive(20))
            answer = self.receive(size)
            if kind == ACK or kind >= 2**31:
                return kind
            self.answers.append(answer)

    def go(self):
        assert self.option(GO, bytes(6)) == ACK
        return self

    def reply(self):
        """Returns the error and the cookie."""
        magic, error, cookie = struct.unpack(">IIQ", self.receive(16))
        assert magic == 0x67446698
        return error, cookie

    def closed(self):
        return self.receive(1) == b""
