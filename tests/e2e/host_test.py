"""list, top and record, finding the daemon, and the sector size that NBD clients are told."""

import contextlib
import csv
import json
import pathlib
import re
import signal
import socket
import subprocess
import threading
import unittest

import nbd
from support import BLOCK, KIB, MIB, PATIENCE, SOURCE, TENURE, WRITE_BACK, Case, Nbdkit, wait_until


class Sharded(Case):
    def setUp(self):
        super().setUp()
        self.cache = self.path("cache")
        self.tenure("format", "--cache", self.cache, "--size", "32MiB", "--container-size",
                    "256KiB", "--shards", "2")
        self.disks = [f"{name}={self.make_disk(name)}" for name in "ab"]
        self.daemon = self.serve(
            self.cache, *self.disks,
            options=[*WRITE_BACK, "--threads", "2", "--write-budget", "100MiB/s"])

    def spawn(self, *arguments):
        process = subprocess.Popen([TENURE, *map(str, arguments)], env=self.env, cwd=self.folder,
                                   stdout=subprocess.PIPE, text=True)
        self.addCleanup(process.stdout.close)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def assert_documented(self, document):
        named = set(re.findall(r"`(\w+)`", (SOURCE / "docs/reference/commands.md").read_text()))
        self.assertEqual(set(re.findall(r'"(\w+)":', json.dumps(document))) - named, set())


class Finding(Sharded):
    def test_commands_find_the_only_daemon(self):
        self.assertEqual(self.tenure_json("status")["pid"], self.daemon.process.pid)
        self.assertEqual(self.tenure_json("set", "--mode", "write-around")["mode"], "write-around")
        self.assertEqual(self.tenure_json("flush")["dirty_bytes"], 0)
        self.assert_refused(["detach"], "give --control", status=2)
        self.assertEqual(self.tenure_json("detach", "--volume", "b")["remaining_volumes"], 1)
        self.daemon.kill()
        self.assert_refused(["status"], "runs no cache", status=2)

    def test_with_two_a_command_must_say_which_and_list_shows_both(self):
        self.make_cache("second")
        other = self.spawn("serve", "--cache", "second", "--backing", self.make_disk("c"),
                           "--log-level", "error")
        wait_until(lambda: len(self.tenure_json("list")["caches"]) == 2, "both are listed")
        self.assert_refused(["status"], "2 caches are running", status=2)
        self.path("second.toml").write_text('cache = "second"\n')
        self.assertEqual(self.tenure_json("status", "--config", "second.toml")["pid"], other.pid)

        self.daemon.kill()
        listing = self.tenure_json("list")
        self.assert_documented(listing)
        [cache] = listing["caches"]
        self.assertEqual([volume["name"] for volume in cache["volumes"]], ["c"])
        self.assertEqual(self.tenure_json("status", "--control", cache["control"])["pid"], other.pid)
        self.assertEqual([disk["may_be_dirty"] for disk in listing["unserved_disks"]], [True, True])
        self.assertRegex(self.tenure("list").stdout, r"(?ms)^c +healthy.*may be on the cache")

    def test_a_daemon_that_does_not_answer_is_not_taken_for_none(self):
        self.daemon.kill()
        server = socket.create_server(str(self.path("run/daemons/mute")), family=socket.AF_UNIX)

        def hang_up_on_all():
            with contextlib.suppress(OSError), server:
                while True:
                    server.accept()[0].close()

        threading.Thread(target=hang_up_on_all, daemon=True).start()
        self.addCleanup(server.shutdown, socket.SHUT_RDWR)
        listing = self.tenure("list").stdout
        self.assertIn("A daemon runs at", listing)
        self.assertNotRegex(listing, "No cache is running|NOT SERVED")
        self.assert_refused(["top"], "no running daemon answers")
        self.path("t.toml").write_text('cache = "cache"\n')
        self.assert_refused(["status", "--config", "t.toml"], "daemons/mute")


class Top(Sharded):
    def test_rates_add_up_to_the_traffic(self):
        client = self.daemon.connect("a")
        top = self.spawn("top", "--interval", "100ms", "--json")
        top.stdout.readline()
        for offset in (0, 4 * MIB, 8 * MIB, 12 * MIB):
            client.pwrite(bytes(64 * KIB), offset)
            client.pread(64 * KIB, offset)
        reads = stored = 0
        while round(reads) < 4:
            document = json.loads(top.stdout.readline())
            [cache] = document["caches"]
            busy, idle = cache["volumes"]
            reads += busy["reads_per_second"] * cache["seconds"]
            stored += busy["flash_bytes_per_second"] * cache["seconds"]
        self.assertEqual((round(reads), round(stored)), (4, 256 * KIB))
        self.assertEqual((busy["read_hit_ratio"], busy["dirty_bytes"]), (1, 256 * KIB))
        self.assertGreater(busy["latency_seconds"], 0)
        self.assertGreater(cache["budget_bytes_per_second"], 0)
        self.assertEqual((idle["reads_per_second"], idle["latency_seconds"]), (0, None))
        self.assert_documented(document)
        screen = self.tenure("top", "--interval", "100ms", "--count", "1").stdout
        self.assertRegex(screen, r"(?ms)against a budget of .*^a .* 256 KiB")


class Record(Sharded):
    def start_recording(self):
        recorder = self.spawn("record", "--output", "trace", "--json")
        wait_until(self.path("trace").exists, "the recording has begun")
        return recorder

    def finish(self, recorder, status=0):
        outcome = json.loads(recorder.communicate(timeout=PATIENCE)[0])
        self.assertEqual(recorder.returncode, status)
        return outcome

    def test_the_trace_has_each_request_and_sim_and_replay_read_it(self):
        first, second = self.daemon.connect("a"), self.daemon.connect("b")
        recorder = self.start_recording()
        self.assert_refused(["record", "--output", "other"], "another 'tenure record'")
        self.assertFalse(self.path("other").exists())
        first.pwrite(b"secret!!" * 512, 5 * MIB)
        second.pread(512, 1024)
        first.flush()
        second.trim(BLOCK, 0)
        first.pread(BLOCK, 5 * MIB)
        recorder.send_signal(signal.SIGINT)
        outcome = self.finish(recorder)
        self.assert_documented(outcome)
        self.assertEqual((outcome["requests"], outcome["dropped_requests"]), (5, 0))
        rows = list(csv.reader(self.path("trace").read_text().splitlines()))[1:]
        self.assertEqual([" ".join(row[1:]) for row in rows],
                         ["a write 5242880 4096", "b read 1024 512", "a flush 0 0",
                          "b discard 0 4096", "a read 5242880 4096"])
        self.assertRegex(self.tenure("sim", "trace", "--cache-size", "8MiB", "--json").stdout,
                         r'"requests": 3\b')
        self.tenure("replay", "trace", "--target", "target", "--verify")
        self.assert_refused(["record", "--output", "trace"], "exists")
        again = self.tenure_json("record", "--output", "trace", "--force", "--duration", "100ms")
        self.assertEqual(again["requests"], 0)

    def test_a_recorder_that_falls_behind_counts_what_it_drops(self):
        client = self.daemon.connect("a")
        recorder = self.start_recording()
        recorder.send_signal(signal.SIGSTOP)
        total = 70_000
        for sent in range(total):
            client.aio_flush(completion=lambda error: 1)
            while client.aio_in_flight() > (100 if sent < total - 1 else 0):
                client.poll(-1)
        recorder.send_signal(signal.SIGINT)
        recorder.send_signal(signal.SIGCONT)
        outcome = self.finish(recorder)
        self.assertGreater(outcome["dropped_requests"], 0)
        self.assertEqual(outcome["requests"] + outcome["dropped_requests"], total)

    def test_ctrl_c_ends_it_although_the_daemon_is_frozen(self):
        recorder = self.start_recording()
        self.daemon.process.send_signal(signal.SIGSTOP)
        stat = pathlib.Path(f"/proc/{self.daemon.process.pid}/stat")
        wait_until(lambda: stat.read_text().split()[2] == "T", "the daemon is frozen")
        recorder.send_signal(signal.SIGINT)
        recorder.send_signal(signal.SIGTERM)
        self.assertIn("does not answer", self.finish(recorder, status=1)["error"])

    def test_no_output_replaces_a_disk_or_a_cache(self):
        self.daemon.connect("a").pwrite(b"x" * BLOCK, 0)
        self.path("link").symlink_to("a")
        spare = self.make_cache("spare")
        record = ["record", "--duration", "100ms", "--force", "--output"]
        sim = ["sim", "zipf:size=16MiB", "--cache-size", "8MiB", "--report"]
        for command in (record, sim):
            for path in ("a", "link", "cache"):
                self.assert_refused([*command, path], "is in use")
            self.assert_refused([*command, spare], "holds a Tenure cache")
        self.assertEqual(self.daemon.connect("a").pread(BLOCK, 0), b"x" * BLOCK)
        self.daemon.stop()
        self.serve(spare, self.make_disk("c"))
        for command in (record, sim):
            self.assert_refused([*command, "a"], "is a backing disk")
        self.assertEqual([self.path(name).stat().st_size // MIB for name in ("a", "cache")], [16, 32])

    def test_the_trace_outlasts_the_daemon(self):
        recorder = self.start_recording()
        self.daemon.connect("a").pread(BLOCK, 0)
        wait_until(lambda: "read" in self.path("trace").read_text(), "the row is written")
        self.daemon.stop()
        self.assertIn("ended early", self.finish(recorder, status=1)["error"])
        self.tenure("sim", "trace", "--cache-size", "8MiB")


class Sectors(Case):
    def told(self, cache, disk, *options):
        daemon = self.serve(cache, f"data={disk}", options=options)
        client = daemon.connect()
        sizes = client.get_block_size(nbd.SIZE_MINIMUM), client.get_block_size(nbd.SIZE_PREFERRED)
        client.shutdown()
        daemon.stop()
        return sizes

    def test_a_volume_has_its_disks_until_the_operator_asks_and_then_keeps_that(self):
        kit = Nbdkit(self, self.make_disk())
        kit.kill()
        kit.arguments = ["--filter=blocksize-policy", "file", self.path("disk"),
                         "blocksize-minimum=4096", "blocksize-preferred=64K", "blocksize-maximum=1M"]
        kit.start()
        cache = self.make_cache()
        self.assertEqual(self.told(cache, kit.uri), (4096, 64 * KIB))
        self.assertEqual(self.told(cache, kit.uri, "--sector-size", "data=512")[0], 512)
        self.assertEqual(self.told(self.make_cache("another"), kit.uri)[0], 512)
        self.assertEqual(self.told(cache, kit.uri, "--sector-size", "data=disk")[0], 4096)

    def test_mistakes_are_named(self):
        serve = ["serve", "--cache", "c", "--backing", "data=d"]
        self.assert_refused([*serve, "--sector-size", "data=1024"], "512, 4096 or disk", status=2)
        self.assert_refused([*serve, "--sector-size", "dat=512"], "no volume is named", status=2)
        self.assert_refused([*serve, "--by-address", "dat"], "no volume is named", status=2)


if __name__ == "__main__":
    unittest.main()
