"""What a restart makes of earlier live changes, and of one disk that is not as it was."""

import re
import unittest

import nbd
from live_support import SMALL, Live
from support import BLOCK, MIB, WRITE_BACK, Daemon, Nbdkit, noise, wait_until, write_at

NEW = noise(BLOCK, 3)
NO_WAIT = ("--ssd-wait", "0")


class Configured(Live):
    """The operator copies the printed lines into the file, and does not restart at once."""

    def setUp(self):
        super().setUp()
        self.format("ssd")
        self.configure()

    def configure(self, *lines, cache='cache = "ssd"', backing='backing = "a"'):
        self.path("t.toml").write_text("\n".join([cache, backing, *lines]))

    def restart(self, daemon=None, *flags):
        if daemon:
            daemon.stop()
        daemon = Daemon(self, ["--config", self.path("t.toml"), *flags])
        daemon.await_notice("READY=1")
        return daemon

    def test_every_list_of_ssds_that_was_printed_leads_to_the_last(self):
        daemon = self.restart(None, *WRITE_BACK)
        lines = ['cache = "ssd"']
        for ssd in ("s2", "s3", "s4"):
            lines += daemon.ask("replace", "--cache", self.path(ssd), *SMALL)["config_lines"]
        daemon.connect().pwrite(NEW, 0)
        for line in lines:
            self.configure(cache=line)
            daemon = self.restart(daemon, *WRITE_BACK)
            self.assertEqual(daemon.status()["cache"], str(self.path("s4")))
            self.assert_same(daemon.connect().pread(BLOCK, 0), NEW)

    def test_a_setting_that_is_set_back(self):
        daemon = self.restart()
        self.configure(*daemon.ask("set", "--volume", "a", "--mode", "write-back")["config_lines"])
        answer = daemon.ask("set", "--volume", "a", "--mode", "default")
        self.assertEqual(answer["config_lines"], ['volume.a.mode = "default"'])
        self.assertEqual(self.volumes(self.restart(daemon))["a"]["mode"], "write-through")

    def test_but_a_later_edit_counts_and_is_logged(self):
        daemon = self.restart()
        for mode in ("write-back", "default"):
            daemon.ask("set", "--volume", "a", "--mode", mode)
        daemon = self.restart(daemon, "--volume=a.mode=write-back")
        self.assertEqual(self.volumes(daemon)["a"]["mode"], "write-back")
        self.assertIn("a.mode is write-back as configured, and no longer default", daemon.log())

    def test_the_mode_of_the_cache_that_is_set_back(self):
        daemon = self.restart()
        self.configure(*daemon.ask("set", "--mode", "write-back")["config_lines"])
        answer = daemon.ask("set", "--mode", "write-through")
        self.assertEqual((answer["kept"], answer["config_lines"]), (False, ['mode = "write-through"']))

    def test_a_disk_that_goes_and_comes_back(self):
        self.configure(backing='backing = ["a", "b"]')
        daemon = self.restart()
        self.configure(backing=daemon.ask("detach", "--volume", "b")["config_lines"][0])
        lines = daemon.ask("attach", self.other)["config_lines"]
        daemon = self.restart(daemon)
        self.assertEqual(list(self.volumes(daemon)), ["a", "b"])
        self.configure(backing=lines[0])
        self.assertEqual(len(daemon.ask("detach", "--volume", "b")["config_lines"]), 1)

    def test_a_broken_file_does_not_stop_a_change(self):
        daemon = self.restart()
        self.configure("nonsense")
        self.assertTrue(daemon.ask("set", "--volume", "a", "--max-share", "10%")["kept"])
        self.assertIn("a restart would refuse the configuration", daemon.log())

    def test_a_volume_that_returns_to_its_own_mode_is_logged(self):
        self.configure('volume.a.mode = "write-back"')
        daemon = self.restart()
        self.assertFalse(daemon.ask("set", "--mode", "write-through")["kept"])
        daemon = self.restart(daemon)
        self.assertEqual(self.volumes(daemon)["a"]["mode"], "write-back")
        self.assertIn("a.mode is write-back as configured, and no longer", daemon.log())

    def test_it_says_what_to_write_in_each_kind_of_file(self):
        daemon = self.restart()
        said = self.tenure("set", "--volume", "a", "--max-share", "10%").stdout
        self.assertIn("above the first [table]", said)
        line, table, in_table, in_list = re.search(
            r"(?s)\n  (.*?)\n.*a table (\S+), put (.*?) into.*put (.*?) into", said).groups()
        for lines in (
            [line, "[policy-param]"],
            [table, 'mode = "write-around"', in_table],
            [f'volume = ["a.mode=write-around", {in_list}]'],
        ):
            self.configure(*lines)
            daemon = self.restart(daemon)
            self.assertEqual(self.volumes(daemon)["a"]["max_share"], 0.1)
            self.assertNotIn("while running", daemon.log())


class OneBadDisk(Live):
    def setUp(self):
        super().setUp()
        self.ssds = self.format("ssd")

    def leave_b_dirty(self, *disks):
        daemon = self.start(self.ssds, self.disk, *disks, options=WRITE_BACK)
        if not disks:
            daemon.ask("attach", self.other)
        daemon.connect("b").pwrite(NEW, 0, nbd.CMD_FLAG_FUA)
        daemon.stop()

    def assert_only_b_waits(self, daemon, reason):
        status = daemon.status()
        self.assertEqual([each["name"] for each in status["awaited_volumes"]], ["b"])
        self.assertRegex(" ".join(status["problems"]), f"Volume b: It waits .*({reason})")
        self.assertRaises(nbd.Error, daemon.connect, "b")
        self.assert_same(daemon.connect("a").pread(MIB, 0), self.data[:MIB])

    def put_stranger_in_place(self):
        self.other.rename(self.path("away"))
        self.make_disk("b", seed=4)

    def test_another_disk_has_the_path_of_an_attached_one(self):
        self.leave_b_dirty()
        self.put_stranger_in_place()
        daemon = self.start(self.ssds, self.disk)
        self.assert_only_b_waits(daemon, "another disk")
        self.refused(daemon, ["flush"], "still lacks")
        daemon.ask("attach", f"b={self.path('away')}")
        self.assert_same(daemon.connect("b").pread(BLOCK, 0), NEW)
        daemon.ask("flush")
        self.assert_same(self.other.read_bytes(), noise(16 * MIB, 4))

    def test_a_new_volume_does_not_get_the_path_of_one_that_waits(self):
        self.leave_b_dirty()
        self.put_stranger_in_place()
        self.refused(self.start(self.ssds, self.disk), ["attach", f"c={self.other}"], "'b' waits for its disk at")

    def test_another_disk_at_a_configured_path_refuses_the_start(self):
        self.start(self.ssds, self.disk, self.other).stop()
        self.put_stranger_in_place()
        self.assert_refused(["serve", "--cache", self.ssds[0], "--backing", self.disk, "--backing", self.other],
                            "--replace b")

    def test_a_volume_that_waits_does_not_lose_its_disk_to_a_new_name(self):
        self.leave_b_dirty()
        self.put_stranger_in_place()
        self.assert_refused(["serve", "--cache", self.ssds[0], "--backing", self.disk, "--backing", f"c={self.path('away')}"],
                            'is the disk of volume "b", and not of "c"')

    def test_it_is_not_served_by_a_cache_that_cannot_know(self):
        daemon = self.start(self.ssds, self.disk)
        daemon.ask("attach", self.other)
        daemon.stop()
        self.put_stranger_in_place()
        self.format("ssd", options=["--force"])
        self.assert_only_b_waits(self.start(self.ssds, self.disk), "another disk")

    def test_a_copy_may_take_an_attached_disks_place(self):
        self.leave_b_dirty()
        self.other.rename(self.path("away"))
        self.make_disk("b", seed=2)
        for options in (["--replace", "b"], []):
            daemon = self.start(self.ssds, self.disk, options=options)
            self.assert_same(daemon.connect("b").pread(BLOCK, 0), NEW)
            daemon.stop()
        daemon = self.start(self.ssds, self.disk)
        daemon.ask("replace", "--cache", self.path("new"), *SMALL)
        daemon.stop()
        self.assertEqual(list(self.volumes(self.start(self.ssds, self.disk))), ["a", "b"])

    def test_without_the_ssd_flush_does_not_miss_a_disk_that_a_copy_has_replaced(self):
        self.leave_b_dirty(self.other)
        self.other.rename(self.path("away"))
        self.make_disk("b", seed=2)
        daemon = self.start(self.ssds, self.disk, self.other, options=["--replace", "b"])
        daemon.ask("flush")
        daemon.stop()
        self.ssds[0].unlink()
        self.start(self.ssds, self.disk, self.other, options=NO_WAIT).ask("flush")

    def test_another_image_has_its_address(self):
        disk = f"b={Nbdkit(self, self.other).uri}"
        daemon = self.start(self.ssds, self.disk, options=WRITE_BACK)
        daemon.ask("attach", disk)
        daemon.connect("b").pwrite(NEW, 0)
        daemon.stop()
        self.put_stranger_in_place()
        daemon = self.start(self.ssds, self.disk)
        self.assert_only_b_waits(daemon, "does not match")
        self.refused(daemon, ["attach", disk], "does not match")
        self.assert_same(self.other.read_bytes(), noise(16 * MIB, 4))

    def test_it_fails_every_read_for_a_while(self):
        kit = Nbdkit(self, self.other)
        self.leave_b_dirty(f"b={kit.uri}")
        kit.fail()
        daemon = self.start(self.ssds, self.disk, f"b={kit.uri}")
        self.assert_only_b_waits(daemon, "cannot be read|Input/output")
        kit.mend()
        wait_until(lambda: not daemon.status()["awaited_volumes"], "the volume is back")
        self.assert_same(daemon.connect("b").pread(BLOCK, 0), NEW)

    def test_it_takes_a_connection_and_answers_nothing(self):
        kit = Nbdkit(self, self.other)
        self.leave_b_dirty(f"b={kit.uri}")
        kit.kill()
        kit.arguments.append("delay-read=1000")
        kit.start()
        daemon = self.start(self.ssds, f"b={kit.uri}", self.disk, options=["--disk-timeout", "8s"])
        self.assertEqual(list(self.volumes(daemon)), ["a"])
        self.assertRegex(daemon.log(), "volume b is served once .* has not answered")

    def test_it_cannot_be_opened(self):
        self.leave_b_dirty(self.other)
        self.other.rename(self.path("away"))
        self.other.mkdir()
        daemon = self.start(self.ssds, self.disk, self.other)
        self.assert_only_b_waits(daemon, "neither a regular file")

    def test_doubt_about_dirty_data_or_a_new_disk_still_refuses_the_start(self):
        self.leave_b_dirty(self.other)
        serve = ["serve", "--cache", self.ssds[0], "--backing", self.disk, "--backing", self.other]
        self.assert_refused([*serve, "--backing", self.make_cache()], "is a Tenure cache")
        self.assert_refused([*serve, "--backing", self.path("state")], "neither a regular file")
        write_at(self.other, MIB, NEW)
        self.assert_refused(serve, "was changed")

    def test_without_the_ssd_flush_does_not_call_a_missing_disk_clean(self):
        options = ["--volume=b.mode=write-back", *NO_WAIT]
        daemon = self.start(self.ssds, self.disk, self.other, options=options)
        daemon.connect("b").pwrite(NEW, 0)
        daemon.stop()
        self.ssds[0].unlink()
        self.other.rename(self.path("away"))
        self.start(self.ssds, self.disk, self.other, options=options)
        said = self.tenure("flush", status=1)
        self.assertIn("may lack dirty data", said.stderr)
        self.assertNotIn("nothing is dirty", said.stdout)

    def leave_clean_and_lose_the_ssd(self):
        daemon = self.start(self.ssds, self.disk)
        daemon.ask("attach", self.other)
        daemon.stop()
        self.ssds[0].unlink()

    def test_without_the_ssd_an_attached_disk_is_enough_to_start(self):
        self.leave_clean_and_lose_the_ssd()
        self.disk.unlink()
        daemon = self.start(self.ssds, self.disk, options=NO_WAIT)
        self.assert_same(daemon.connect("b").pread(MIB, 0), noise(MIB, 2))
        daemon.ask("flush")
        daemon.stop()
        self.other.unlink()
        self.assert_refused(["serve", "--cache", self.ssds[0], "--backing", self.disk, *NO_WAIT],
                            "ssd: No such file")

    def test_without_the_ssd_there_is_no_crash_and_no_size(self):
        self.leave_clean_and_lose_the_ssd()
        daemon = self.start(self.ssds, self.disk, options=NO_WAIT)
        self.assertEqual(self.tenure_json("list")["caches"][0]["cache_bytes"], 0)
        self.assertNotRegex(daemon.log() + self.tenure("status").stdout, r"crash|128 KiB|\bnan\b")


if __name__ == "__main__":
    unittest.main()
