"""Copies of a cache, other disks, bare disks and second owners never lead to the wrong data."""

import os
import shutil
import subprocess
import time
import unittest

import nbd

from support import BLOCK, MIB, WRITE_BACK, Case, Nbdkit, noise, read_at, wait_until, write_at

OLD, NEW = noise(BLOCK, "old"), noise(BLOCK, "new")
AT = 8 * MIB


class Site(Case):
    def setUp(self):
        super().setUp()
        self.cache, self.disk = self.make_cache(), self.make_disk(seed=1)
        self.devices = ["--cache", self.cache, "--backing", self.disk]

    def crash_dirty(self, *backings):
        daemon = self.serve(self.cache, *backings, options=WRITE_BACK)
        daemon.connect().pwrite(NEW, AT, nbd.CMD_FLAG_FUA)
        daemon.kill()


class OlderCopies(Site):
    def test_a_snapshot_from_just_before_the_last_flush(self):
        daemon = self.serve(self.cache, self.disk, options=WRITE_BACK)
        client = daemon.connect()
        [record] = self.path("state").glob("disk-*")

        def write(data):
            before, start = record.read_bytes(), time.monotonic()
            client.pwrite(data, AT, nbd.CMD_FLAG_FUA)
            if time.monotonic() - start >= 0.25:  # The longest that a reply waits for the note.
                wait_until(lambda: record.read_bytes() != before, "the progress is noted")

        write(OLD)
        snapshot = ["--cache", shutil.copy(self.cache, self.path("snap")), "--backing", self.disk]
        write(NEW)
        daemon.kill()
        for command in ("serve", "flush", "detach"):
            self.assert_refused([command, *snapshot], "older copy", "can overwrite newer data")
        self.tenure("flush", *self.devices)
        self.assertIn("outdated", self.tenure("flush", "--force", *snapshot).stderr)
        self.assert_same(read_at(self.disk, AT, BLOCK), NEW)

    def test_without_a_record_a_file_shows_that_it_is_unchanged(self):
        self.crash_dirty(self.disk)
        self.tenure("flush", *self.devices, "--state-dir", "rescue")
        self.assert_same(read_at(self.disk, AT, BLOCK), NEW)

    def test_without_a_record_a_network_disk_needs_force(self):
        uri = Nbdkit(self, self.disk).uri
        self.leave_dirty(self.cache, uri, data=NEW, offset=AT)
        command = ["flush", "--cache", self.cache, "--backing", uri, "--state-dir", "rescue"]
        self.assert_refused(command, "no record", "--state-dir")
        self.tenure(*command, "--force")
        self.assert_same(read_at(self.disk, AT, BLOCK), NEW)


class OtherDisks(Site):
    def test_another_image_at_the_address_is_refused_even_by_force(self):
        server = Nbdkit(self, self.disk)
        self.crash_dirty(f"v={server.uri}")
        kept = self.disk.rename(self.path("kept"))
        self.make_disk(seed=2)
        command = ["--cache", self.cache, "--backing", f"v={server.uri}"]
        for words in (["serve"], ["flush", "--force"], ["flush", "--force", "--replace", "v"]):
            self.assert_refused([*words, *command], "does not match")
        self.assert_same(self.disk.read_bytes(), noise(16 * MIB, 2))
        kept.rename(self.disk)
        self.tenure("flush", *command)
        self.assert_same(read_at(self.disk, AT, BLOCK), NEW)

    def test_force_does_not_take_a_blank_disk_of_another_cache(self):
        blank, other = self.make_disk("blank"), self.make_disk("other")
        self.serve(self.make_cache("cache2"), other).stop()
        self.crash_dirty(blank)
        self.assert_refused(
            ["flush", "--force", "--cache", self.cache, "--backing", other], "is a disk of cache"
        )

    def test_a_reconnect_does_not_take_an_older_snapshot_of_the_disk(self):
        server = Nbdkit(self, self.disk)
        snapshot = shutil.copy(self.disk, self.path("snapshot"))
        daemon = self.serve(self.cache, server.uri, options=["--reconnect-wait", "200ms"])
        client = daemon.connect()
        client.pwrite(OLD, AT + BLOCK, nbd.CMD_FLAG_FUA)
        server.kill()
        kept = self.disk.rename(self.path("kept"))
        shutil.copy(snapshot, self.disk)
        server.start()
        with self.assertRaises(nbd.Error):
            client.pwrite(NEW, AT)
        self.assertIn("another disk or was changed", daemon.log())
        self.assert_same(self.disk.read_bytes(), noise(16 * MIB, 1))
        kept.rename(self.disk)
        client.pwrite(NEW, AT)
        self.assert_same(read_at(self.disk, AT, 2 * BLOCK), NEW + OLD)

    def test_network_disks_that_swap_addresses_are_refused_until_both_are_replaced(self):
        other = self.make_disk("other", seed=2)
        first, second = Nbdkit(self, self.disk).uri, Nbdkit(self, other).uri
        self.crash_dirty(f"a={first}", f"b={second}")
        spare = self.disk.rename(self.path("spare"))
        other.rename(self.disk)
        spare.rename(other)
        serve = ["serve", "--cache", self.cache, "--backing"]
        self.assert_refused([*serve, f"a={first}", "--backing", f"b={second}"], "does not match")
        self.assert_refused([*serve, f"a={second}", "--backing", f"b={first}"], "--replace")
        daemon = self.serve(
            self.cache, f"a={second}", f"b={first}", options=["--replace", "a", "--replace", "b"]
        )
        daemon.ask("flush")
        self.assert_same(read_at(other, AT, BLOCK), NEW)
        self.assert_same(self.disk.read_bytes(), noise(16 * MIB, 2))


class BareDisks(Site):
    def test_a_files_time_shows_any_write_after_a_crash(self):
        self.crash_dirty(self.disk)
        write_at(self.disk, 5 * MIB + 512, b"x")
        self.assert_refused(["serve", *self.devices], "was changed")

    def test_a_mount_inside_a_partition_of_a_network_disk(self):
        tables = {
            "gpt": "label: gpt\n2048,20000\n40960,\n",
            "logical": "label: dos\n2048,4096\n8192,,E\n10240,8192\n40960,\n",
        }
        for name, table in tables.items():
            with self.subTest(name):
                disk = self.make_disk(name, 64 * MIB)
                self.cache = self.make_cache(f"{name}-cache")
                self.run_tool("/usr/sbin/sfdisk", "-q", disk, input=table)
                self.run_tool("/usr/sbin/mkfs.ext4", "-qF", "-E", f"offset={20 * MIB}", disk, "16M")
                uri = Nbdkit(self, disk).uri
                self.crash_dirty(uri)
                self.run_tool(
                    "/usr/sbin/debugfs", "-w", "-R", "ssv mnt_count 1", f"{disk}?offset={20 * MIB}"
                )
                self.assert_refused(["serve", "--cache", self.cache, "--backing", uri], "changed")

    def test_a_raw_write_to_a_network_disk_is_found_by_comparing(self):
        uri = Nbdkit(self, self.disk).uri
        daemon = self.serve(self.cache, uri)
        daemon.connect().cache(4 * MIB, AT)
        daemon.stop()
        write_at(self.disk, AT + 777 * BLOCK, NEW)
        self.assert_same(self.serve(self.cache, uri).connect().pread(BLOCK, AT + 777 * BLOCK), NEW)


class OneOwner(Site):
    def test_a_served_export_is_refused_under_every_name(self):
        server = Nbdkit(self, self.disk)
        daemon = self.serve(self.cache, server.uri, options=WRITE_BACK)
        self.path("link").symlink_to(server.socket)
        second = ["--cache", self.make_cache("cache2"), "--state-dir", "elsewhere", "--backing"]
        for command in (
            ["detach", "--force", "--backing", server.uri],
            ["serve", *second, "nbd+unix:///?socket=link"],
            ["flush", *second, Nbdkit(self, self.disk).uri],
            ["format", "--force", "--cache", self.disk],
            ["detach", "--force", "--cache", self.cache, "--backing", server.uri],
        ):
            with self.subTest(command):
                message = self.tenure(*command, status=1).stderr
                self.assertIn("in use", message)
                self.assertNotIn("--force", message)
        daemon.stop()
        self.tenure("detach", "--cache", self.cache, "--backing", server.uri)


class StoppedCache(Site):
    def setUp(self):
        super().setUp()
        self.other = self.make_disk("other", seed=2)
        daemon = self.serve(self.cache, f"a={self.disk}", f"b={self.other}", options=WRITE_BACK)
        for name, data in (("a", NEW), ("b", OLD)):
            daemon.connect(name).pwrite(data, AT, nbd.CMD_FLAG_FUA)
        daemon.stop()

    def dirty_by_name(self):
        volumes = self.tenure_json("check", "--cache", self.cache)["volumes"]
        return {volume["name"]: volume["dirty_bytes"] for volume in volumes}

    def test_flush_one_volume_at_a_time(self):
        self.assertIn('"b" is not given', self.tenure("flush", *self.devices).stderr)
        self.assertEqual(self.dirty_by_name(), {"a": 0, "b": BLOCK})
        report = self.tenure_json("flush", "--cache", self.cache, "--backing", self.other)
        self.assertEqual((report["written_bytes"], report["dirty_bytes"]), (BLOCK, 0))
        self.assert_same(read_at(self.disk, AT, BLOCK) + read_at(self.other, AT, BLOCK), NEW + OLD)

    def test_flush_onto_a_larger_copy(self):
        copy = shutil.copy(self.other, self.path("copy"))
        os.truncate(copy, 20 * MIB)
        command = ["flush", "--cache", self.cache, "--backing", f"b={copy}"]
        self.assert_refused(command, "--replace b")
        self.assert_refused([*command, "--replace", "c"], "no volume of that name")
        self.tenure(*command, "--replace", "b")
        self.assert_same(read_at(copy, AT, BLOCK), OLD)
        self.assert_same(self.other.read_bytes(), noise(16 * MIB, 2))

    def test_detach_by_force_writes_out_what_it_can(self):
        [volume] = self.tenure_json("detach", "--force", *self.devices)["volumes"]
        self.assertEqual((volume["written_bytes"], volume["lost_bytes"]), (BLOCK, 0))
        self.assert_same(read_at(self.disk, AT, BLOCK), NEW)
        self.assertEqual(self.dirty_by_name(), {"b": BLOCK})

    def test_detach_by_force_gives_up_only_the_volume_that_is_named(self):
        write_at(self.other, 0, NEW)
        both = ["--cache", self.cache, "--backing", f"a={self.disk}", "--backing", f"b={self.other}"]
        self.assert_refused(["detach", "--force", *both], "To lose for good")
        [volume] = self.tenure_json("detach", "--force", "--volume", "b", *both)["volumes"]
        self.assertIs(volume["dirty_data_may_be_lost"], True)
        self.tenure("flush", *both)
        self.assert_same(read_at(self.disk, AT, BLOCK), NEW)
        self.assert_same(read_at(self.other, AT, BLOCK), noise(16 * MIB, 2)[AT : AT + BLOCK])

    def test_rescue_from_a_read_only_device(self):
        ready = self.path("ready")
        server = subprocess.Popen(
            ["nbdkit", "--exit-with-parent", "-r", "-U", "ssd", "-P", ready, "file", self.cache],
            cwd=self.folder,
        )
        self.addCleanup(server.wait)
        self.addCleanup(server.kill)
        wait_until(ready.exists, "nbdkit listens")
        before = self.cache.read_bytes()
        ssd = ["--cache", "nbd+unix:///?socket=ssd"]
        self.assert_refused(["serve", *ssd, "--backing", self.disk], "read-only")
        for disk, data in ((self.disk, NEW), (self.other, OLD)):
            self.tenure("flush", *ssd, "--backing", disk)
            self.assert_same(read_at(disk, AT, BLOCK), data)
        self.assert_same(self.cache.read_bytes(), before)

        # The SSD still says that the data is dirty. It must not be written again.
        write_at(self.disk, AT, OLD)
        self.tenure("flush", "--force", *ssd, "--backing", self.disk)
        self.assert_same(read_at(self.disk, AT, BLOCK), OLD)
        self.serve(self.make_cache("new"), self.disk, self.other).stop()


class Slips(Site):
    def test_format_knows_a_disk_without_a_signature(self):
        self.crash_dirty(self.disk)
        for force in ([], ["--force"]):
            self.assert_refused(["format", "--cache", self.disk, *force], "is a backing disk")
        self.tenure("flush", *self.devices)
        self.assert_refused(["format", "--cache", self.disk], "is a backing disk", "--force")
        self.assert_same(read_at(self.disk, 0, MIB), noise(16 * MIB, 1)[:MIB])
        self.tenure("detach", *self.devices)
        self.tenure("format", "--cache", self.disk)

    def test_serve_does_not_take_a_cache_as_a_disk(self):
        other = self.make_cache("cache2")
        self.assert_refused(["serve", "--cache", self.cache, "--backing", other], "is a Tenure cache")


if __name__ == "__main__":
    unittest.main()
