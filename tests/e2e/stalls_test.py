"""Disks that hang, die or fail under a real daemon, and what `status` says of them."""

import os
import signal
import subprocess
import unittest

import nbd
from support import (BLOCK, MIB, ONE_SHARD, PATIENCE, TENURE, WRITE_BACK, Case, Daemon, Nbdkit, noise, read_at,
                     wait_until)

FOR_EVER = ("--disk-timeout", "0")


def hang(disk):
    disk.process.send_signal(signal.SIGSTOP)
    os.waitid(os.P_PID, disk.process.pid, os.WSTOPPED)


def resume(disk):
    disk.process.send_signal(signal.SIGCONT)


def states(daemon):
    status = daemon.status()
    return [status["state"], *(volume["state"] for volume in status["volumes"])]


class Stalls(Case):
    def serve_two(self, *options):
        self.remote = Nbdkit(self, self.make_disk("a"))
        return self.serve(self.make_cache(size="8MiB"), f"a={self.remote.uri}",
                          f"b={self.make_disk('b')}", options=options)

    def begin(self, daemon, *command):
        process = subprocess.Popen([TENURE, *command, "--control", daemon.control],
                                   stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        self.addCleanup(process.wait)
        self.addCleanup(process.kill)
        return process

    def test_a_request_times_out_and_the_volume_recovers(self):
        daemon = self.serve_two("--disk-timeout", "8s")  # A real fsync must fit in it too.
        self.assertEqual((states(daemon), daemon.status()["problems"]), (["healthy"] * 3, []))
        client = daemon.connect("a")
        hang(self.remote)
        self.assertRaises(nbd.Error, client.pwrite, b"1" * BLOCK, 0)
        self.assertEqual(states(daemon), ["degraded", "failed", "healthy"])
        self.assertRegex(self.tenure("status", "--control", daemon.control).stdout,
                         r"State +DEGRADED\n +- Volume a: The disk .* does not answer")
        metrics = daemon.metrics()
        self.assertEqual(metrics['tenure_volume_state{state="failed",volume="a"}'], 1)
        self.assertGreaterEqual(metrics['tenure_volume_disk_timeouts_total{volume="a"}'], 1)
        self.assertIn("gave up a write", daemon.log())

        resume(self.remote)
        wait_until(lambda: states(daemon) == ["healthy"] * 3, "all is well again")
        client.pwrite(b"2" * BLOCK, 0)
        client.flush()
        daemon.stop()
        self.assert_same(read_at(self.path("a"), 0, BLOCK), b"2" * BLOCK)

    def test_a_hung_disk_holds_up_no_other_volume_and_no_command(self):
        daemon = self.serve_two(*WRITE_BACK, *FOR_EVER)
        daemon.connect("a").pwrite(noise(MIB, 1), 0)
        hang(self.remote)
        patient = self.begin(daemon, "detach", "--volume", "a")
        other = daemon.connect("b")
        for offset in range(0, 16 * MIB, MIB):
            other.pwrite(noise(MIB, offset), offset)
        other.flush()
        wait_until(lambda: "for the disk to answer" in daemon.log(), "the wait is logged")
        self.assertEqual(states(daemon), ["degraded", "degraded", "healthy"])
        daemon.ask("set", "--mode", "write-through")
        forced = daemon.ask("detach", "--force", "--volume", "a")
        self.assertEqual(forced["volumes"][0]["lost_bytes"], MIB)
        self.assertEqual(patient.wait(PATIENCE), 1)
        daemon.ask("detach")
        daemon.wait()
        self.assert_same(read_at(self.path("b"), MIB, MIB), noise(MIB, MIB))

    def test_a_stop_does_not_wait_for_a_hung_disk_and_loses_nothing(self):
        daemon = self.serve_two(*WRITE_BACK, *FOR_EVER)
        daemon.connect("a").pwrite(noise(MIB, 1), 0)
        hang(self.remote)
        self.begin(daemon, "flush")
        wait_until(lambda: daemon.status()["disk_written_bytes"] > 0, "the flush is under way")
        daemon.stop(status=1)
        self.assertIn("has not answered", daemon.log())
        resume(self.remote)
        daemon = self.serve(self.path("cache"), f"a={self.remote.uri}", f"b={self.path('b')}")
        self.assert_same(daemon.connect("a").pread(MIB, 0), noise(MIB, 1))

    def test_a_disk_that_arrives_silent_holds_up_no_other_volume(self):
        self.serve_two().stop()
        self.remote.kill()
        daemon = self.serve(self.path("cache"), f"a={self.remote.uri}", f"b={self.path('b')}",
                            options=FOR_EVER)
        other, requests = daemon.connect("b"), self.path("requests")
        self.remote.arguments = ["--filter=log", "--filter=delay", "file", self.path("a"),
                                 "rdelay=1000", f"logfile={requests}"]
        self.remote.start()
        wait_until(lambda: " Read " in requests.read_text(), "the daemon reads the disk")
        written = other.aio_pwrite(nbd.Buffer.from_bytearray(bytearray(BLOCK)), 0)
        wait_until(lambda: other.poll(0) >= 0 and other.aio_command_completed(written),
                   "the other volume answers")
        self.remote.kill()

    def test_a_start_at_a_silent_disk_ends_and_names_it(self):
        socket, ready = self.path("slow"), self.path("slow.pid")
        server = subprocess.Popen(["nbdkit", "--exit-with-parent", "--log=null", "-U", socket, "-P",
                                   ready, "--filter=delay", "null", "16M", "rdelay=1000"])
        self.addCleanup(server.wait)
        self.addCleanup(server.kill)
        wait_until(ready.exists, "nbdkit listens")
        daemon = Daemon(self, ["--cache", self.make_cache(), "--disk-timeout", "1s", "--backing",
                               f"nbd+unix:///?socket={socket}"])
        daemon.wait(status=1)
        self.assertRegex(daemon.log(), "gave up a read .*slow: the disk has not answered")

    @ONE_SHARD
    def test_a_dead_disk_is_given_up_without_trying_each_block(self):
        daemon = self.serve_two(*WRITE_BACK, "--reconnect-wait", "0")
        client = daemon.connect("a")
        for i in range(100):
            client.pwrite(bytes(4 * BLOCK), i * 8 * BLOCK)
        self.remote.kill()
        daemon.ask("flush", status=1)
        status = daemon.status()
        self.assertLess(status["disk_errors"], 40)
        self.assertRegex(" ".join(status["problems"]), "does not answer.*could not be written")
        forced = daemon.ask("detach", "--force", "--volume", "a")
        self.assertEqual(forced["volumes"][0]["lost_bytes"], 400 * BLOCK)
        self.assertEqual(states(daemon), ["healthy"] * 2)

    def test_disk_errors_are_a_problem(self):
        daemon = self.serve_two()
        self.remote.fail()
        self.assertRaises(nbd.Error, daemon.connect("a").pread, BLOCK, 0)
        self.assertEqual(states(daemon), ["degraded", "degraded", "healthy"])
        self.assertRegex(daemon.status()["volumes"][0]["problems"][0], "failed .*Input/output error")

    def test_trim_leaves_a_cache_file_its_space(self):
        cache = self.make_cache(size="8MiB")
        reserved = os.stat(cache).st_blocks
        daemon = self.serve(cache, self.make_disk(size=64 * MIB))
        client = daemon.connect()
        for offset in range(0, 32 * MIB, MIB):
            client.pwrite(noise(MIB, 1), offset)
        self.assertGreater(daemon.status()["erasures"], 0)
        daemon.stop()
        self.assertGreaterEqual(os.stat(cache).st_blocks, reserved)


if __name__ == "__main__":
    unittest.main()
