"""Bad input is refused with its cause, and changes nothing."""

import os
import re
import resource
import socket
import struct
import subprocess
import unittest

import nbd

from support import BLOCK, MIB, PATIENCE, TENURE, Case, Daemon, noise


class Usage(Case):
    def test_wrong_usage_has_status_2(self):
        serve = ["serve", "--cache", "c", "--backing", "d"]
        for arguments, phrase in [
            ([], "Usage"),
            (["stats"], "did you mean 'status'"),
            (["format"], "--cache is required"),
            (["format", "--cache", "c", "--size", "big"], "--size: 'big' is not a size"),
            (["serve", "--cache", "c"], "--backing is required"),
            ([*serve, "--write-budgte", "1dwpd"], "did you mean '--write-budget'"),
            ([*serve, "--write-budget", "5"], "not a write budget"),
            ([*serve, "--mode", "writeback"], "did you mean 'write-back'"),
            ([*serve, "--policy", "magic"], "unknown policy"),
            ([*serve, "--policy-param", "magic=1"], "magic"),
            ([*serve, "--nbd", "10809"], "not an address"),
            (["status"], "--control is required"),
            (["set", "--control", "s"], "give --mode"),
            (["flush", "--control", "s", "--cache", "c"], "not both"),
            (["detach", "--backing", "d"], "--force if the cache is gone"),
        ]:
            with self.subTest(arguments):
                self.assert_refused(arguments, phrase, status=2)
        self.assertEqual(os.listdir(self.folder), [])

    def test_help_and_version(self):
        self.assertRegex(self.tenure("--version").stdout, r"^tenure \d+\.\d+\.\d+\n$")
        self.assertIn("--write-budget", self.tenure("serve", "--help").stdout)

    def test_a_mistake_in_the_file_gets_its_line(self):
        self.path("t.toml").write_text('cache = "c"\n\nwrite-bugdet = "1dwpd"\n')
        self.assert_refused(["serve", "--config", "t.toml"], "line 3", "'write-budget'", status=2)

    def test_no_daemon(self):
        self.assert_refused(["status", "--control", "none"], "is 'tenure serve' running")


class Format(Case):
    def assert_needs_force(self, path, phrase):
        before = path.read_bytes()
        self.assert_refused(["format", "--cache", path], phrase, "--force")
        self.assert_refused(["format", "--cache", path, "--size", "64MiB"], phrase)
        self.assert_same(path.read_bytes(), before)
        self.tenure("format", "--cache", path, "--force")
        self.assertTrue(self.tenure_json("check", "--cache", path)["sound"])
        self.run_tool("/usr/sbin/blkid", "-p", path, status=2)

    def test_a_filesystem(self):
        self.run_tool("/usr/sbin/mkfs.ext4", "-q", self.make_disk(size=32 * MIB))
        self.assert_needs_force(self.path("disk"), "ext4")

    def test_a_partition_table(self):
        self.run_tool(
            "/usr/sbin/sfdisk", "-q", self.make_disk(size=32 * MIB), input="label: gpt\n,\n"
        )
        self.assert_needs_force(self.path("disk"), "partition table")

    def test_another_cache(self):
        self.assert_needs_force(self.make_cache(size="32MiB"), "already holds a Tenure cache")

    def test_too_small_names_a_minimum_that_works(self):
        message = self.tenure("format", "--cache", "c", "--size", "1MiB", status=1).stderr
        self.assertFalse(self.path("c").exists())
        minimum = re.search(r"minimum is ([\d.]+ \w+)", message)[1]
        self.assertIn("of memory", self.tenure("format", "--cache", "c", "--size", minimum).stdout)

    def test_files_are_created_or_grown_only_with_a_size(self):
        self.assert_refused(["format", "--cache", "c"], "give --size")
        for size in (0, MIB):
            self.make_disk("c", size)
            self.assert_refused(["format", "--cache", "c"])
            self.tenure("format", "--cache", "c", "--size", "32MiB")
            self.assertEqual(self.path("c").stat().st_size, 32 * MIB)


class Serve(Case):
    def setUp(self):
        super().setUp()
        self.cache, self.disk = self.make_cache(), self.make_disk(seed=1)
        self.command = ["serve", "--cache", self.cache, "--backing", self.disk]

    def test_devices_in_use(self):
        daemon = self.serve(self.cache, self.disk)
        self.assert_refused(["format", "--force", "--cache", self.disk], "in use")
        self.assert_refused([*self.command, "--control", daemon.control], "in use")
        self.assertFalse(daemon.status()["cache_failed"])
        self.assert_same(self.disk.read_bytes(), noise(16 * MIB, 1))

    def test_the_lock_of_a_dead_process_is_waited_for(self):
        with open(self.cache, "rb") as held:
            self.run_tool("flock", held.fileno(), pass_fds=[held.fileno()])
            daemon = Daemon(self, self.command[1:])
            with self.assertRaises(subprocess.TimeoutExpired):
                daemon.process.wait(3)  # A living holder would have had it refused by now.
        daemon.await_notice("READY=1")

    def test_one_device_twice(self):
        self.path("link").symlink_to(self.cache)
        self.assert_refused(["serve", "--cache", self.cache, "--backing", "link"], "same device")
        self.assert_refused([*self.command, "--backing", self.disk], "same device")

    def test_swapped_roles(self):
        self.assert_refused(
            ["serve", "--cache", self.disk, "--backing", self.cache], "holds no Tenure cache"
        )

    def test_a_cache_that_was_cut_short(self):
        os.truncate(self.cache, 8 * MIB)
        self.assert_refused(self.command, "needs 16 MiB")

    def test_a_cache_bound_to_another_disk(self):
        self.serve(self.cache, self.disk).stop()
        other = ["serve", "--cache", self.cache, "--backing", self.make_disk("other")]
        self.assert_refused(other, "bound to another disk")

    def test_addresses_beyond_loopback(self):
        for flag in ("--nbd", "--metrics"):
            self.assert_refused([*self.command, flag, "0.0.0.0:0"], "--allow-remote", status=2)

    def test_addresses_that_are_taken(self):
        self.path("notes").write_text("keep me")
        self.assert_refused([*self.command, "--nbd", "unix:notes"], "not a socket")
        self.assertEqual(self.path("notes").read_text(), "keep me")
        with socket.create_server(str(self.path("s")), family=socket.AF_UNIX):
            self.assert_refused([*self.command, "--control", "s"], "another process listens")
        with socket.create_server(("127.0.0.1", 0)) as server:
            address = f"127.0.0.1:{server.getsockname()[1]}"
            self.assert_refused([*self.command, "--metrics", address], "already in use")
        self.assert_refused([*self.command, "--control", "x" * 200], "the most is 107", status=2)

    def test_a_state_directory_that_cannot_be_made(self):
        self.assert_refused([*self.command, "--state-dir", self.disk / "state"], "--state-dir")

    def test_more_memory_than_the_host_has(self):
        self.assert_refused(
            [*self.command, "--dram", "8TiB"], r"needs 8\.\d TiB of memory", "lower --dram"
        )

    def test_more_memory_than_the_process_may_have(self):
        if "san.so" in self.run_tool("ldd", TENURE).stdout:
            self.skipTest("sanitizers need more address space than any limit")
        self.assert_refused(
            [*self.command, "--dram", "512MiB"],
            r"needs 5\d\d(\.\d)? MiB",
            "limit of 256 MiB",
            preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (256 * MIB,) * 2),
        )

    def test_bad_nbd_requests_cost_only_their_client(self):
        daemon = self.serve(self.cache, self.disk)
        bystander, careless = daemon.connect(), daemon.connect()
        careless.set_strict_mode(0)
        for size, offset in ((BLOCK, 16 * MIB), (100, 0), (BLOCK, 2**64 - BLOCK)):
            with self.assertRaises(nbd.Error):
                careless.pwrite(bytes(size), offset)
        for request in (
            b"not an NBD request, though as long as one",
            struct.pack(">IHHQQI", 0x25609513, 0, 1, 1, 0, 2**32 - 512),
        ):
            broken = daemon.connect()
            with socket.socket(fileno=os.dup(broken.aio_get_fd())) as raw:
                raw.settimeout(PATIENCE)
                raw.sendall(request)
                raw.shutdown(socket.SHUT_WR)
                while raw.recv(BLOCK):
                    pass
        self.assert_same(bystander.pread(16 * MIB, 0), noise(16 * MIB, 1))
        self.assertGreaterEqual(daemon.metrics()['tenure_errors_total{kind="protocol"}'], 4)
        daemon.stop()


if __name__ == "__main__":
    unittest.main()
