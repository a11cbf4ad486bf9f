"""BLOCK_STATUS: copies skip a volume's holes, and dirty data is never one."""

import json
import os
import struct
import unittest

import nbd

from nbd_client import (ACK, BLOCK_STATUS, EINVAL, INVALID, LIST_META_CONTEXT, SET_META_CONTEXT,
                        STRUCTURED_REPLY, UNKNOWN, RawClient, contexts, request)
from support import BLOCK, KIB, MIB, WRITE_BACK, Case, Nbdkit, data_ranges, noise, write_at

GIB = 1 << 30
ALLOCATION = b"base:allocation"


class Holes(Case):
    def start(self, size=GIB, backing=lambda disk: disk, options=()):
        self.disk = self.make_disk(size=size)
        write_at(self.disk, MIB, noise(MIB, 1))
        with open(self.disk, "rb") as file:
            if os.lseek(file.fileno(), 0, os.SEEK_DATA) != MIB:
                self.skipTest("this filesystem does not show holes")
        cache = self.make_cache(options=["--shards", "2"], size="32MiB")
        self.daemon = self.serve(cache, f"disk={backing(self.disk)}",
                                 f"other={self.make_disk('other')}",
                                 options=[*WRITE_BACK, "--threads", "2", *options])
        self.client = self.daemon.connect()

    def test_copies_read_only_the_data_and_get_what_is_dirty(self):
        self.start()
        dirty = {n * 37 * MIB + 512: noise(512, n) for n in range(1, 9)}
        for offset, data in dirty.items():
            self.client.pwrite(data, offset)
        self.assertEqual(self.daemon.status()["dirty_bytes"], 8 * BLOCK)
        self.run_tool("nbdcopy", self.daemon.uri, "by-nbdcopy")
        self.run_tool("qemu-img", "convert", "-f", "raw", self.daemon.uri, "by-qemu")
        self.assertLess(self.daemon.status()["read_bytes"], 16 * MIB)
        self.daemon.ask("flush")
        for copy in ("by-nbdcopy", "by-qemu"):
            self.run_tool("qemu-img", "compare", "-U", "-f", "raw", "-F", "raw", copy, self.disk)

    def test_the_map_of_terabytes_follows_writes_reads_trims_and_destage(self):
        self.start(size=2048 * GIB + 512)
        end = self.client.get_size()
        self.client.pread(4 * MIB, 0)
        self.client.pwrite(noise(8 * KIB, 2), 1000 * GIB)
        self.client.pwrite(noise(512, 3), end - 512)
        self.client.trim(MIB // 2, MIB)
        expected = [(3 * MIB // 2, 2 * MIB), (1000 * GIB, 1000 * GIB + 8 * KIB), (end - 512, end)]
        self.assertEqual(data_ranges(self.client), expected)
        self.daemon.ask("flush")
        self.assertEqual(data_ranges(self.client), expected)

    def test_the_holes_of_an_nbd_disk(self):
        self.start(backing=lambda disk: Nbdkit(self, disk).uri)
        self.client.pwrite(noise(BLOCK, 2), 5 * MIB)
        runs = json.loads(self.run_tool("nbdinfo", "--map", "--json", self.daemon.uri).stdout)
        self.assertEqual([(run["offset"], run["length"]) for run in runs if run["type"] != 3],
                         [(MIB, MIB), (5 * MIB, BLOCK)])

    def test_a_disk_that_cannot_tell_is_all_data(self):
        self.start(backing=lambda disk: Nbdkit(self, disk, arguments=["--no-sr", "file", disk]).uri)
        self.assertEqual(data_ranges(self.client), [(0, GIB)])

    def test_one_extent_on_request_and_none_beyond_the_range(self):
        self.start()
        for offset, length, flags, expected in [
            (512, 8 * MIB, nbd.CMD_FLAG_REQ_ONE, [MIB - 512, 3]),
            (512, 1024, nbd.CMD_FLAG_REQ_ONE, [1024, 3]),
            (MIB - 512, MIB + 1024, 0, [512, 3, MIB, 0, 512, 3]),
        ]:
            got = []
            self.client.block_status(length, offset, lambda *a, to=got: to.extend(a[2]), flags)
            self.assertEqual(got, expected)
        self.client.set_strict_mode(0)
        for offset, length in [(GIB, 512), (1, 512), (0, 0)]:
            with self.assertRaises(nbd.Error) as refusal:
                self.client.block_status(length, offset, lambda *_: 0)
            self.assertEqual(refusal.exception.errnum, EINVAL)

    def test_contexts_are_listed_and_selected_for_one_export(self):
        self.start()
        client = RawClient(self)
        for queries, count in [((), 1), ((b"base:",), 1), ((b"x:y", ALLOCATION), 1), ((b"x:",), 0)]:
            self.assertEqual(client.option(LIST_META_CONTEXT, contexts(*queries)), ACK)
            self.assertEqual([answer[4:] for answer in client.answers], [ALLOCATION] * count)
        self.assertEqual(client.option(LIST_META_CONTEXT, contexts(ALLOCATION)[:-1]), INVALID)
        self.assertEqual(client.option(SET_META_CONTEXT, contexts(ALLOCATION)), INVALID)

        for last, answer, selected in [(contexts(ALLOCATION, export=b"disk"), ACK, True),
                                       (contexts(ALLOCATION, export=b"other"), ACK, False),
                                       (contexts(ALLOCATION, export=b"nope"), UNKNOWN, False),
                                       (contexts(b"base:"), ACK, False), (contexts(), ACK, False)]:
            client = RawClient(self)
            client.option(STRUCTURED_REPLY)
            client.option(SET_META_CONTEXT, contexts(ALLOCATION))
            self.assertEqual(client.option(SET_META_CONTEXT, last), answer)
            client.go().send(request(BLOCK_STATUS, 0, 512))
            kind = struct.unpack(">IHHQI", client.receive(20))[2]
            self.assertEqual(kind, 5 if selected else 0x8001, last)


if __name__ == "__main__":
    unittest.main()
