"""Caches that a release left behind open whole and warm, without --force.

record_caches.py made the archives in caches/. Never change one.
"""

import json
import unittest

from site_of_cache import BLOCK, CACHES, DISKS, STOPPED_CACHE, Site


class Checks:
    archive = None

    def setUp(self):
        super().setUp()
        self.run_tool("tar", "--extract", "--no-same-owner", "--touch", "--file", self.archive)
        self.facts = json.loads(self.path("facts.json").read_text())
        self.contents = {name: bytearray(self.path(f"{name}.expected").read_bytes())
                         for name in DISKS}
        self.serve_disks()

    def assert_volumes_whole(self, clients):
        for name, size in DISKS.items():
            self.assert_same(clients[name].pread(size, 0), self.contents[name])

    def assert_disks_whole(self):
        for name in DISKS:
            self.assert_same(self.path(name).read_bytes(), self.contents[name])

    def test_check_finds_the_dirty_data_and_flush_writes_it(self):
        report, released = self.tenure_json("check", *STOPPED_CACHE), self.facts["check"]
        for field in ("sound", "cache_id", "cache_bytes", "clean_stop"):
            self.assertEqual(report[field], released[field], field)
        self.assertEqual(report["dirty"]["ranges"], released["dirty"]["ranges"])
        self.tenure("flush", *STOPPED_CACHE)
        self.assert_disks_whole()

    def test_serves_warm_and_carries_on_through_a_kill(self):
        daemon, clients = self.start(self.facts["policy"])
        recovery = daemon.status()["recovery"]
        for field in ("clean_stop", "dirty_blocks"):
            self.assertEqual(recovery[field], self.facts["recovery"][field], field)
        for name, blocks in self.facts["cached"].items():
            for offset in (block * BLOCK for block in blocks):
                self.assert_same(clients[name].pread(BLOCK, offset),
                                 self.contents[name][offset:offset + BLOCK])
        self.assertEqual(daemon.status()["read_hit_ratio"], 1)
        self.assert_volumes_whole(clients)

        self.work(clients, self.contents, seed=4, requests=1000)
        daemon.kill()
        daemon, clients = self.start(self.facts["policy"])
        self.assert_volumes_whole(clients)
        daemon.ask("detach")
        daemon.wait()
        self.assert_disks_whole()

    def test_the_state_directory_keeps_another_cache_off_the_disks(self):
        self.make_cache("other")
        self.assert_refused(["flush", "--cache", "other", *STOPPED_CACHE[2:]],
                            self.facts["check"]["cache_id"])


def load_tests(loader, _tests, _pattern):
    archives = sorted(CACHES.glob("*.tar.xz"))
    assert len(archives) >= 9, f"archives are missing from {CACHES}"
    return unittest.TestSuite(
        loader.loadTestsFromTestCase(type(archive.name, (Checks, Site), {"archive": archive}))
        for archive in archives)


if __name__ == "__main__":
    unittest.main()
