"""Replacing a running daemon's SSDs."""

import subprocess
import unittest

from live_support import SMALL, Live, Load
from support import BLOCK, MIB, TENURE, WRITE_BACK, Nbdkit, noise, read_at, wait_until, write_at


class Replace(Live):
    def replace_under_load(self, ssds, *arguments):
        """Replaces in write-back, crashes, and starts with the old configuration."""
        daemon = self.start(ssds, self.disk, options=WRITE_BACK)
        daemon.connect().cache(8 * MIB, 4 * MIB)
        with Load(self, daemon, "a", self.data[: 4 * MIB]) as load:
            answer = daemon.ask("replace", "--cache", self.path("new"), *arguments)
        self.assertGreater(daemon.status()["dirty_bytes"], 0)
        daemon.kill()
        ssds[0].unlink()
        daemon = self.start(ssds, self.disk, options=WRITE_BACK)
        self.assertEqual(daemon.status()["state"], "healthy")
        self.assertIn(str(self.path("new")), answer["config_lines"][0])
        client = daemon.connect()
        warm = daemon.hit_share(client, 4 * MIB, self.data[4 * MIB : 12 * MIB])
        self.assert_same(client.pread(4 * MIB, 0), load.contents)
        return daemon, warm

    def test_the_only_ssd(self):
        daemon, _ = self.replace_under_load(self.format("ssd"), "--size", "40MiB")
        self.assertGreater(daemon.status()["cache_bytes"], 24 * MIB)

    def test_one_member_while_the_other_stays_warm(self):
        ssds = self.format("one", "two")
        _, warm = self.replace_under_load(ssds, "--old", ssds[0], "--size", "40MiB")
        self.assertEqual(warm, 0.5)

    def test_a_leg_of_a_mirror(self):
        ssds = self.format("one", "two", options=["--mirror"])
        daemon, _ = self.replace_under_load(ssds, "--old", ssds[0], "--size", "16MiB")
        client = daemon.connect()
        client.pwrite(noise(MIB, 3), 0)
        client.flush()
        daemon.stop()
        ssds[1].unlink()
        daemon = self.start(ssds, self.disk, options=WRITE_BACK)
        self.assertEqual(daemon.hit_share(daemon.connect(), 0, noise(MIB, 3)), 1)

    def test_a_leg_that_has_the_only_sound_copy_of_a_dirty_block(self):
        ssds = self.format("one", "two", options=["--mirror"])
        daemon = self.start(ssds, self.disk, options=WRITE_BACK)
        client, data = daemon.connect(), noise(MIB, 3)
        client.pwrite(data, 0)
        client.flush()
        write_at(ssds[1], ssds[1].read_bytes().index(data[:BLOCK]), b"damage")
        daemon.ask("replace", "--old", ssds[0], "--cache", self.path("new"), "--size", "16MiB")
        self.assert_same(client.pread(MIB, 0), data)
        client.pwrite(data, MIB)
        self.assertGreater(daemon.status()["dirty_bytes"], 0)

    def test_an_ssd_that_has_failed(self):
        kit = Nbdkit(self, self.make_cache())
        daemon = self.serve(kit.uri, self.disk)
        with Load(self, daemon, "a", self.data[:MIB]) as load:
            kit.fail()
            wait_until(lambda: daemon.status()["cache_failed"], "the SSD has failed")
            daemon.ask("replace", "--cache", self.path("new"), *SMALL)
        self.assertEqual(daemon.status()["state"], "healthy")
        self.assert_same(read_at(self.disk, 0, MIB), load.contents)

    def test_the_ssd_stays_if_dirty_data_cannot_be_written(self):
        kit = Nbdkit(self, self.disk, fails="error-pwrite")
        daemon = self.start(self.format("ssd"), f"a={kit.uri}", options=WRITE_BACK)
        client = daemon.connect()
        client.pwrite(noise(MIB, 3), 0)
        kit.fail()
        self.refused(daemon, ["replace", "--cache", self.path("new"), *SMALL], "cannot be written")
        self.assert_same(client.pread(MIB, 0), noise(MIB, 3))
        self.assertEqual(daemon.status()["cache"], str(self.path("ssd")))

    def test_a_disk_that_has_failed_unnoticed_stops_only_the_replacement(self):
        kit = Nbdkit(self, self.other)
        daemon = self.start(self.format("ssd"), self.disk, f"b={kit.uri}")
        replace = ["replace", "--cache", self.path("new"), *SMALL]
        with Load(self, daemon, "a", self.data[:MIB]):
            kit.fail()
            self.refused(daemon, replace, "detach --volume b --force")
            self.assertFalse(self.path("new").exists())
            daemon.ask("detach", "--volume", "b", "--force")
            daemon.ask(*replace)

    def test_so_does_a_state_directory(self):
        daemon = self.start(self.format("ssd"), self.disk, options=WRITE_BACK)
        replace = ["replace", "--cache", self.path("new"), *SMALL]
        with Load(self, daemon, "a", self.data[:MIB]):
            self.path("state").rename(self.path("away"))
            self.refused(daemon, replace, "mend the state directory")
            self.path("away").rename(self.path("state"))
            daemon.ask(*replace)

    def test_counters_go_on(self):
        daemon = self.start(self.format("ssd"), self.disk)
        daemon.connect().pread(16 * MIB, 0)
        before = daemon.metrics()
        daemon.ask("replace", "--cache", self.path("new"), *SMALL)
        after = daemon.metrics()
        fallen = [name for name, value in before.items()
                  if "_total" in name and "lifetime" not in name and after.get(name, value) < value]
        self.assertEqual(fallen, [])

    def test_commands_follow_it_and_a_move_back_is_not_undone(self):
        ssds = self.format("ssd")
        daemon = self.start(ssds, self.disk, options=WRITE_BACK)
        daemon.ask("replace", "--cache", self.path("new"), *SMALL)
        daemon.connect().pwrite(noise(MIB, 3), 0)
        daemon.stop()
        self.tenure("flush", "--cache", ssds[0], "--backing", self.disk)
        self.assert_same(read_at(self.disk, 0, MIB), noise(MIB, 3))
        # With the configuration brought up to date, and then put back.
        daemon = self.start([self.path("new")], self.disk)
        daemon.ask("replace", "--cache", ssds[0], *SMALL, "--force")
        daemon.stop()
        self.assertEqual(self.start(ssds, self.disk).status()["cache"], str(ssds[0]))

    def test_a_stop_ends_it_and_loses_nothing(self):
        kit = Nbdkit(self, self.disk, write_delay="300ms")
        ssds = self.format("ssd")
        daemon = self.start(ssds, f"a={kit.uri}", options=WRITE_BACK)
        client = daemon.connect()
        for block in range(0, 1024, 2):
            client.pwrite(bytes([7]) * BLOCK, block * BLOCK)
        command = [TENURE, "replace", "--control", daemon.control, "--cache", self.path("new")]
        with subprocess.Popen([*command, *SMALL], stderr=subprocess.PIPE, text=True) as replacing:
            self.assertIn("Writing dirty data", replacing.stderr.readline())
            self.refused(daemon, ["flush"], "being replaced")
            daemon.stop()
            self.assertIn("the SSD stays", replacing.stderr.read())
        daemon = self.start(ssds, f"a={kit.uri}", options=WRITE_BACK)
        self.assertEqual(daemon.connect().pread(BLOCK, 1022 * BLOCK), bytes([7]) * BLOCK)

    def test_refusals_change_nothing(self):
        ssds = self.format("one", "two", options=["--mirror"])
        spare = self.make_cache("spare")
        before = spare.read_bytes()
        daemon = self.start(ssds, self.disk)
        old = ["--old", ssds[0]]
        for arguments, phrase in (
            (["--cache", spare], "give as --old"),
            (["--cache", spare, "--old", self.other], "not an SSD of this cache"),
            (["--cache", spare, *old], "already holds a Tenure cache"),
            (["--cache", self.disk, *old, "--force"], "is the disk of volume 'a'"),
            (["--cache", ssds[1], *old, "--force"], "another SSD of this cache"),
            (["--cache", ssds[0], *old, "--force"], "is in use"),
            (["--cache", self.path("new"), *old, "--size", "8MiB"], "give a larger SSD"),
        ):
            self.refused(daemon, ["replace", *arguments], phrase)
        self.assertFalse(self.path("new").exists())
        self.assert_same(spare.read_bytes(), before)
        self.assertEqual(daemon.status()["state"], "healthy")


if __name__ == "__main__":
    unittest.main()
