"""Shards, threads, several SSDs and mirrors, as an operator uses them."""

import json
import shutil
import unittest

from support import BLOCK, MIB, WRITE_BACK, Case, Nbdkit, noise, read_at, wait_until

DATA = noise(12 * MIB, 1)  # Three stripes.


class Threads(Case):
    def test_fio_verifies_over_four_connections_and_the_counts_add_up(self):
        cache, disk = self.make_cache(size="48MiB", options=("--shards", 3)), self.make_disk(size=64 * MIB)
        for threads, mode in ((1, "write-through"), (2, "write-back"), (4, "write-back")):
            with self.subTest(threads=threads):
                daemon = self.serve(cache, disk, options=("--threads", threads, "--mode", mode))
                report = self.run_tool(
                    "fio", "--name=job", "--ioengine=nbd", f"--uri={daemon.uri}", "--rw=randwrite",
                    "--bsrange=512-256k", "--size=14M", "--offset_increment=14M", "--numjobs=4",
                    "--iodepth=8", "--fsync=32", "--verify=crc32c", "--verify_state_save=0",
                    "--group_reporting", "--output-format=json").stdout
                [job] = json.loads(report[report.index("{"):])["jobs"]
                status = daemon.status()
                self.assertEqual((status["shards"], status["threads"]), (3, threads))
                self.assertEqual(status["writes"], job["write"]["total_ios"])
                self.assertEqual(status["written_bytes"], job["write"]["io_bytes"])
                self.assertEqual(daemon.metrics()["tenure_read_bytes_total"], job["read"]["io_bytes"])
                self.assertGreater(status["block_read_hits"], 0)
                daemon.stop()
        self.assertTrue(self.tenure_json("check", "--cache", cache, "--backing", disk)["sound"])

    def test_a_flush_on_one_connection_covers_writes_on_another(self):
        cache, disk = self.make_cache(size="64MiB", options=("--shards", 2)), self.make_disk()
        daemon = self.serve(cache, disk, options=(*WRITE_BACK, "--threads", 2))
        writer, flusher = daemon.connect(), daemon.connect()
        writer.pwrite(DATA[:4 * MIB + BLOCK], 0)
        flusher.flush()
        daemon.kill()
        self.tenure("detach", "--cache", cache, "--backing", disk)
        self.assert_same(read_at(disk, 0, 4 * MIB + BLOCK), DATA[:4 * MIB + BLOCK])

    def test_replay_verifies_on_threads_and_sim_takes_shards(self):
        trace = "zipf:size=64MiB,request-size=512..64KiB,requests=2000,writes=30%"
        settings = ("--cache-size", "16MiB", "--container-size", "256KiB", "--shards", 4, "--policy", "lru")
        [simulated] = self.tenure_json("sim", trace, *settings, "--wfue", "off")
        for flags in (["--verify"], ["--depth", 8]):
            real = self.tenure_json("replay", trace, *settings, "--threads", 2, "--cache", "cache",
                                    "--backing", "disk", *flags)
            self.assertEqual(real["requests"], 2000)
            self.assertAlmostEqual(real["read_hit_ratio"], simulated["read_hit_ratio"], delta=0.1)

    def test_wrong_arguments_change_nothing(self):
        form = ("format", "--cache", "a", "--size", "16MiB")
        self.assert_refused((*form, "--shards", 0), "--shards", status=2)
        self.assert_refused((*form, "--shards", 64), "fewer --shards")
        self.assert_refused((*form, "--mirror"), "--cache twice")
        self.assert_refused((*form, "--cache", "./a"), "same device")
        self.assert_refused((*form, "--cache", "b", "--endurance", "1TB"), "once for each")
        self.assertFalse(self.path("a").exists())
        self.assert_refused(("serve", "--cache", "a", "--backing", "b", "--threads", 65), "threads", status=2)


class Pair(Case):
    def make_pair(self, *options):
        self.second, self.disk = self.path("second"), self.make_disk()
        self.first = self.make_cache("first", "64MiB", options=("--cache", self.second, "--shards", 2, *options))

    def start(self, *options, second=None):
        return self.serve(self.first, self.disk, options=("--cache", second or self.second, *options))

    @staticmethod
    def states(daemon):
        return [ssd["state"] for ssd in daemon.status()["ssds"]]


class SeveralSsds(Pair):
    def setUp(self):
        super().setUp()
        self.make_pair("--endurance", "600TB", "--endurance", "400TB")

    def test_each_has_its_share_and_its_metrics_and_one_may_fail(self):
        failing = Nbdkit(self, self.second)
        daemon = self.start(second=failing.uri)
        client = daemon.connect()
        client.pwrite(DATA, 0)
        self.assertAlmostEqual(daemon.metrics()[f'tenure_ssd_share_ratio{{ssd="{self.first}"}}'], 0.6, 3)
        self.run_tool("promtool", "check", "metrics", input=daemon.metrics_text())
        failing.fail()
        client.pwrite(DATA[::-1], 0)
        client.flush()
        wait_until(lambda: self.states(daemon) == ["in_service", "failed"], "the second SSD is out")
        self.assertGreater(daemon.hit_share(client, 0, DATA[::-1]), 0.5)
        status = daemon.status()
        self.assertEqual((status["state"], status["client_errors"]), ("degraded", 0))
        self.assertIn(failing.uri, status["problems"][0])

    def test_a_missing_wrong_or_stale_one_is_named_and_nothing_is_lost(self):
        shutil.copy(self.second, self.path("copy"))
        daemon = self.start(*WRITE_BACK)
        client = daemon.connect()
        client.pwrite(DATA, 0)
        client.flush()
        daemon.stop()
        self.make_cache("other")
        first = ("--cache", self.first, "--backing", self.disk)
        for second, phrase in (([], "member 2 of the 2"), (["--cache", "typo"], "typo.*dirty data"),
                               (["--cache", "other"], "other is of cache"),
                               (["--cache", "copy"], "copy: this is an older copy")):
            self.assert_refused(("serve", "--nbd", "unix:socket", *first, *second), phrase)
        self.assert_refused(("flush", "--force", *first, "--cache", "typo"), "bring it back")
        self.assert_same(read_at(self.disk, 0, 4 * MIB), DATA[:4 * MIB])
        self.tenure("detach", "--cache", self.second, *first)
        self.assert_same(read_at(self.disk, 0, len(DATA)), DATA)


class Mirror(Pair):
    def setUp(self):
        super().setUp()
        self.make_pair("--mirror")

    def test_dirty_data_outlives_the_loss_of_each_in_turn(self):
        failing = Nbdkit(self, self.second)
        daemon = self.start(*WRITE_BACK, second=failing.uri)
        client = daemon.connect()
        client.pwrite(DATA[::-1], 0)
        client.flush()
        failing.fail()
        for at in range(0, len(DATA), MIB):  # More at once could go past a slow SSD to the disk.
            client.pwrite(DATA[at:at + MIB], at)
            client.flush()
        self.assertEqual(self.states(daemon), ["in_service", "failed"])
        self.assertEqual(daemon.status()["state"], "degraded")
        daemon.kill()
        failing.kill()

        daemon = self.start(*WRITE_BACK)
        self.assert_same(daemon.connect().pread(len(DATA), 0), DATA)
        wait_until(lambda: daemon.status()["state"] == "healthy", "the stale copy is rebuilt")
        daemon.kill()
        self.first.unlink()
        daemon = self.start(*WRITE_BACK)
        self.assertEqual(self.states(daemon), ["failed", "in_service"])
        self.assertEqual(daemon.status()["dirty_bytes"], len(DATA))
        self.assert_same(daemon.connect().pread(len(DATA), 0), DATA)


if __name__ == "__main__":
    unittest.main()
