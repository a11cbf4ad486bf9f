"""The NBD server, through libnbd and through a client that writes the wire format itself."""

import os
import random
import signal
import socket
import struct
import unittest

import nbd

from nbd_client import (ABORT, ACK, CACHE, DISCONNECT, EINVAL, ENOSPC, ESHUTDOWN, EXPORT_NAME,
                        FLUSH, GO, INFO, INVALID, LIST, READ, STARTTLS, STRUCTURED_REPLY, TOO_BIG,
                        TRIM, UNKNOWN, UNSUPPORTED, WRITE, WRITE_ZEROES, RawClient, request)
from support import BLOCK, KIB, MIB, WRITE_BACK, Case, Nbdkit, noise, read_at, wait_until

SIZE = 48 * MIB


class Protocol(Case):
    env_of_daemon = {}

    def start(self, backing=None, **options):
        self.disk = self.make_disk(size=MIB, seed=1)
        os.truncate(self.disk, SIZE)
        self.daemon = self.serve(self.make_cache(), backing(self.disk) if backing else self.disk,
                                 env=self.env_of_daemon, **options)

    def assert_serves(self):
        self.assert_same(self.daemon.connect().pread(BLOCK, 0), read_at(self.disk, 0, BLOCK))

    def test_every_command_with_simple_and_structured_replies(self):
        self.start()
        for structured in (False, True):
            client = nbd.NBD()
            client.set_request_structured_replies(structured)
            client.connect_uri(self.daemon.uri)
            self.assertEqual(client.get_structured_replies_negotiated(), structured)
            data = noise(64 * KIB, structured)
            client.pwrite(data, 512, nbd.CMD_FLAG_FUA)
            client.zero(1024, 1024, nbd.CMD_FLAG_NO_HOLE)
            client.zero(8 * KIB, 8 * KIB)
            client.trim(MIB, MIB)
            client.cache(64 * KIB, 4 * MIB)
            client.flush()
            expected = data[:512] + bytes(1024) + data[1536:7680] + bytes(8192) + data[15872:]
            self.assert_same(client.pread(len(data), 512), expected)
            self.assert_same(read_at(self.disk, 512, len(data)), expected)
            client.set_strict_mode(0)
            with self.assertRaises(nbd.Error) as refusal:
                client.pread(BLOCK, SIZE)
            self.assertEqual(refusal.exception.errnum, EINVAL)
            client.shutdown()

    def test_requests_of_the_largest_size_one_behind_another(self):
        self.start()
        client = RawClient(self).go()
        data = noise(32 * MIB, 2)
        client.send(request(WRITE, 512, len(data)) + data)
        self.assertEqual(client.reply(), (0, 0))
        client.send(request(READ, 512, 32 * MIB, 32) + request(READ, 512, 5 * MIB, 5))
        for _ in range(2):
            error, size = client.reply()
            self.assertEqual(error, 0)
            self.assert_same(client.receive(size * MIB), data[:size * MIB])

    def test_a_long_pipeline_cut_at_arbitrary_places(self):
        self.start()
        client = RawClient(self).go()
        choose = random.Random(3)
        writes = {n: noise(512 * choose.choice([1, 8, 9, 80]), n) for n in range(120)}
        stream = b"".join(request(WRITE, n * 64 * KIB, len(data), n) + data
                          for n, data in writes.items())
        at = 0
        while at < len(stream):
            step = choose.choice([1, 13, 700, 70000])
            client.send(stream[at:at + step])
            at += step
        self.assertEqual(sorted(client.reply() for _ in writes), [(0, n) for n in writes])
        client.send(b"".join(request(READ, n * 64 * KIB, len(writes[n]), n)
                             for n in list(writes) * 5))
        for _ in range(5 * len(writes)):
            error, n = client.reply()
            self.assertEqual(error, 0)
            self.assert_same(client.receive(len(writes[n])), writes[n])

    def test_fua_and_a_flush_on_another_connection_outlast_a_kill(self):
        self.start(options=WRITE_BACK)
        data = noise(BLOCK, 4)
        for offset, flags in ((0, nbd.CMD_FLAG_FUA), (MIB, 0)):
            self.daemon.connect().pwrite(data, offset, flags)
            if not flags:
                self.daemon.connect().flush()
            self.daemon.kill()
            self.daemon = self.serve(self.path("cache"), self.disk, options=WRITE_BACK)
            self.assert_same(self.daemon.connect().pread(BLOCK, offset), data)

    def test_invalid_requests_get_errors_and_change_nothing(self):
        self.start()
        client = RawClient(self).go()
        cases = [(request(READ, 1, 512), EINVAL), (request(READ, 0, 100), EINVAL),
                 (request(READ, 0, 0), EINVAL), (request(READ, 0, 33 * MIB), EINVAL),
                 (request(READ, 2**64 - 512, 1024), EINVAL), (request(TRIM, SIZE, 512), EINVAL),
                 (request(READ, 0, 512, flags=4), EINVAL), (request(FLUSH, 0, 512), EINVAL),
                 (request(99, 0, 512), EINVAL), (request(CACHE, 0, 2**32 - 512), EINVAL),
                 (request(WRITE, 7, 512) + bytes(512), EINVAL),
                 (request(WRITE, 0, 512, flags=0x80) + bytes(512), EINVAL),
                 (request(WRITE, SIZE - 512, MIB) + bytes(MIB), ENOSPC),
                 (request(WRITE_ZEROES, SIZE - 512, 1024), ENOSPC)]
        for message, error in cases:
            client.send(message)
            self.assertEqual(client.reply(), (error, 0), message[:28].hex())
        client.send(request(FLUSH, cookie=9))
        self.assertEqual(client.reply(), (0, 9))
        self.assert_same(self.disk.read_bytes(), noise(MIB, 1) + bytes(SIZE - MIB))

    def test_a_broken_stream_costs_the_connection_and_writes_nothing(self):
        self.start()
        for message in (b"x" * 28, request(WRITE, 0, 2**31), request(DISCONNECT)):
            client = RawClient(self).go()
            client.send(message)
            self.assertTrue(client.closed())
        client = RawClient(self).go()
        client.send(request(WRITE, 0, 2 * BLOCK) + bytes(BLOCK))
        client.socket.shutdown(socket.SHUT_WR)
        self.assertTrue(client.closed())
        self.assert_same(self.daemon.connect().pread(BLOCK, 0), noise(MIB, 1)[:BLOCK])

    def test_options(self):
        self.start()
        client = RawClient(self)
        for option, data, answer in [(STARTTLS, b"", UNSUPPORTED), (77, bytes(999), UNSUPPORTED),
                                     (LIST, b"x", INVALID), (STRUCTURED_REPLY, b"x", INVALID),
                                     (GO, b"", INVALID), (GO, b"\xff" * 8, INVALID),
                                     (INFO, bytes(5) + b"\1", INVALID),
                                     (GO, b"\0\0\0\4nope\0\0", UNKNOWN), (LIST, b"", ACK),
                                     (INFO, b"\0\0\0\4disk\0\0", ACK), (ABORT, b"", ACK)]:
            self.assertEqual(client.option(option, data), answer, (option, data))
        self.assertTrue(client.closed())

        client = RawClient(self)
        self.assertEqual(client.option(GO, length=2**32 - 1), TOO_BIG)
        self.assertTrue(client.closed())
        self.assertTrue(RawClient(self, flags=7).closed())

        for flags, name, padding in ((1, b"", 124), (3, b"disk", 0)):
            client = RawClient(self, flags)
            client.send_option(EXPORT_NAME, name)
            self.assertEqual(client.receive(10 + padding)[:8], struct.pack(">Q", SIZE))
            client.send(request(FLUSH, cookie=1))
            self.assertEqual(client.reply(), (0, 1))
        client = RawClient(self)
        client.send_option(EXPORT_NAME, b"nope")
        self.assertTrue(client.closed())

    def test_stalled_clients_hold_up_neither_others_nor_a_stop(self):
        self.start()
        RawClient(self)
        for size in (BLOCK, MIB, 32 * MIB):
            RawClient(self).go().send(request(READ, 0, size) * 1000)
            RawClient(self).go().send(request(WRITE, 0, size) + b"x")
        other = self.daemon.connect()
        data = noise(8 * MIB, 5)
        other.pwrite(data, 0)
        self.assert_same(other.pread(len(data), 0), data)
        self.daemon.stop()

    def test_a_client_that_vanishes_with_requests_in_flight_leaves_nothing_behind(self):
        self.start()
        self.assert_serves()
        descriptors = f"/proc/{self.daemon.process.pid}/fd"
        before = len(os.listdir(descriptors))
        for _ in range(20):
            client = RawClient(self).go()
            client.send(request(READ, 0, 256 * KIB) * 200)
            client.socket.close()
        wait_until(lambda: len(os.listdir(descriptors)) <= before, "the sockets are closed")
        self.assert_serves()

    def test_connections_beyond_the_limit_are_closed_until_one_leaves(self):
        self.start()
        clients = [RawClient(self) for _ in range(129)]
        self.assertEqual([client.greeted for client in clients], [True] * 128 + [False])
        clients[0].socket.close()
        wait_until(lambda: RawClient(self).greeted, "there is room again")

    def test_a_stop_answers_every_request_that_was_sent(self):
        self.start(lambda disk: Nbdkit(self, disk, write_delay="100ms").uri)
        client = RawClient(self).go()
        data = noise(512, 6)
        client.send(b"".join(request(WRITE, n * BLOCK, 512, n) + data for n in range(200)))
        errors = dict([client.reply()[::-1]])
        self.daemon.process.send_signal(signal.SIGTERM)
        errors.update(client.reply()[::-1] for _ in range(199))
        self.assertTrue(client.closed())
        self.daemon.wait()
        for n, error in errors.items():
            self.assertIn(error, (0, ESHUTDOWN))
            self.assertEqual(read_at(self.disk, n * BLOCK, 512) == data, error == 0)


class ProtocolWithoutIoUring(Protocol):
    env_of_daemon = {"TENURE_IO": "epoll"}

    # These do not depend on how sockets are read.
    test_options = None
    test_invalid_requests_get_errors_and_change_nothing = None
    test_fua_and_a_flush_on_another_connection_outlast_a_kill = None


if __name__ == "__main__":
    unittest.main()
