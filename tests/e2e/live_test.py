"""Changes to a running daemon: attach, grow and set, and starts that lack a device."""

import os
import unittest

import nbd
from live_support import SMALL, Live, Load
from support import BLOCK, MIB, WRITE_BACK, Nbdkit, noise, read_at, wait_until, write_at


class Attach(Live):
    def test_a_disk_joins_under_load_and_its_dirty_data_outlasts_a_crash(self):
        ssds = self.format("ssd")
        daemon = self.start(ssds, self.disk)
        with Load(self, daemon, "a", self.data):
            answer = daemon.ask("attach", f"logs={self.other}", "--mode", "write-back")
        self.assertTrue(answer["kept"])
        client = daemon.connect("logs")
        client.pwrite(noise(MIB, 3), 0)
        client.flush()
        self.assertEqual([each["dirty_bytes"] for each in self.volumes(daemon).values()], [0, MIB])
        daemon.kill()

        daemon = self.start(ssds, self.disk)
        self.assert_same(daemon.connect("logs").pread(MIB, 0), noise(MIB, 3))
        self.assertEqual(self.volumes(daemon)["logs"]["mode"], "write-back")
        daemon.stop()

        config = self.path("tenure.toml")
        config.write_text("\n".join(answer["config_lines"]))
        daemon = self.start(ssds, options=["--config", config])
        self.assertEqual(self.volumes(daemon)["logs"]["mode"], "write-back")
        self.assertEqual(list(self.path("state").glob("changes-*")), [])

    def test_a_detached_disk_stays_detached(self):
        ssds = self.format("ssd")
        daemon = self.start(ssds, self.disk)
        daemon.ask("attach", self.other)
        daemon.stop()
        self.tenure("detach", "--cache", ssds[0], "--backing", self.other, "--volume", "b")
        self.assertEqual(list(self.volumes(self.start(ssds, self.disk))), ["a"])

    def leave_attached_disk_dirty(self):
        ssds = self.format("ssd")
        daemon = self.start(ssds, self.disk)
        daemon.ask("attach", self.other, "--mode", "write-back")
        daemon.connect("b").pwrite(noise(MIB, 3), 0)
        daemon.stop()
        return ["--cache", ssds[0], "--backing", self.disk]

    def test_an_attached_disk_does_not_make_the_configured_ones_missing(self):
        stopped = self.leave_attached_disk_dirty()
        refusal = self.tenure("detach", "--missing", "--force", *stopped[:2], status=2)
        self.assertIn("every disk that stays", refusal.stderr)
        self.assert_refused(["detach", "--missing", *stopped], "none is missing")

    def test_commands_on_the_stopped_cache_find_the_disk(self):
        stopped = self.leave_attached_disk_dirty()
        self.assert_refused(["detach", "--missing", "--force", *stopped], "none is missing")
        self.tenure("flush", *stopped)
        self.assert_same(read_at(self.other, 0, MIB), noise(MIB, 3))
        self.tenure("check", *stopped)
        write_at(self.other, 0, bytes(BLOCK))
        self.tenure("check", *stopped, status=1)
        answer = self.tenure_json("detach", *stopped, "--volume", "b")
        self.assertEqual([each["name"] for each in answer["volumes"]], ["b"])

    def test_flush_goes_on_without_an_attached_disk_that_is_not_as_it_was(self):
        stopped = self.leave_attached_disk_dirty()
        write_at(self.other, 0, bytes(MIB))
        self.assertIn("was changed", self.tenure("flush", *stopped).stderr)
        self.tenure("flush", *stopped, "--force")
        self.assert_same(read_at(self.other, 0, MIB), bytes(MIB))
        self.make_disk("stranger").rename(self.other)
        self.assertIn("no longer the disk", self.tenure("flush", *stopped).stderr)
        self.assert_same(read_at(self.other, 0, MIB), bytes(MIB))

    def test_an_old_client_never_reaches_another_disk(self):
        daemon = self.start(self.format("ssd"), self.disk, self.other)
        old = daemon.connect("b")
        daemon.ask("detach", "--volume", "b")
        third = self.make_disk("c", size=MIB)
        self.refused(daemon, ["attach", f"b={third}"], "another disk was served as 'b'")
        # More often than an engine has ids, so that the shards are opened again on the way.
        with Load(self, daemon, "a", self.data):
            for _ in range(66):
                daemon.ask("attach", third)
                self.assertRaises(nbd.Error, old.pwrite, bytes([1]) * BLOCK, 0)
                daemon.ask("detach", "--volume", "c")
        self.assert_same(third.read_bytes(), bytes(MIB))

    def test_refusals_change_nothing(self):
        ssds = self.format("ssd")
        spare = self.make_cache("spare")
        self.leave_dirty(spare, self.other, data=noise(BLOCK, 3))
        daemon = self.start(ssds, self.disk)
        for disk, phrase in (
            (f"x={self.disk}", "disk of volume 'a' already"),
            (f"a={self.other}", "two volumes are named"),
            (ssds[0], "is an SSD of this cache"),
            (spare, "is a Tenure cache"),
            (self.other, "may hold dirty data"),
            (self.path("none"), "No such file"),
            (f"x={daemon.uri}", "is a volume of this cache"),
        ):
            self.refused(daemon, ["attach", disk], phrase)
        daemon.stop()
        self.assertEqual(list(self.volumes(self.start(ssds, self.disk))), ["a"])

    def test_its_own_export_is_refused_however_it_is_spelt(self):
        daemon = self.start(self.format("ssd"), self.disk, options=["--nbd", "127.0.0.1:0"])
        self.path("link").symlink_to(".")
        port = daemon.status()["nbd"][1].rpartition(":")[2]
        for uri in (
            f"nbd+unix:///a?socket={self.path('link/nbd.sock')}",
            f"nbd+unix:///a?socket={os.path.relpath(self.path('nbd.sock'))}",
            f"nbd+unix:///a?socket={self.path('nbd%2Esock')}",
            f"nbd://localhost:{port}/a",
        ):
            self.refused(daemon, ["attach", f"x={uri}"], "is a volume of this cache")


class Grow(Live):
    def test_it_does_not_ask_another_volumes_disk(self):
        asked = self.path("requests")
        other = Nbdkit(self, None, arguments=["--filter=log", "memory", "16M", f"logfile={asked}"])
        disks = f"a={Nbdkit(self, self.disk).uri}", f"b={other.uri}"
        daemon = self.start(self.format("ssd"), *disks)
        before = asked.read_text().count(" Read ")
        daemon.ask("grow", "--volume", "a")
        self.assertEqual(asked.read_text().count(" Read "), before)
        daemon.ask("grow", "--volume", "b")
        self.assertGreater(asked.read_text().count(" Read "), before)

    def test_a_volume_follows_its_disk_and_stays_warm(self):
        ssds = self.format("ssd")
        daemon = self.start(ssds, self.disk, options=WRITE_BACK)
        with Load(self, daemon, "a", self.data[:MIB]) as load:
            os.truncate(self.disk, 32 * MIB)
            answer = daemon.ask("grow")
        self.assertEqual(answer["volumes"][0]["size_bytes"], 32 * MIB)
        self.assertIn("next connects", answer["notes"][0])
        client = daemon.connect()
        client.pwrite(noise(MIB, 3), 31 * MIB)
        client.flush()
        daemon.kill()

        daemon = self.start(ssds, self.disk, options=WRITE_BACK)
        client = daemon.connect()
        self.assertEqual(daemon.hit_share(client, 31 * MIB, noise(MIB, 3)), 1)
        self.assert_same(client.pread(MIB, 0), load.contents)
        os.truncate(self.disk, 8 * MIB)
        self.refused(daemon, ["grow", "--volume", "a"], "has shrunk")


class MissingDevices(Live):
    def test_without_the_ssd_clean_disks_are_served_and_its_blocks_are_void(self):
        ssds = self.format("ssd")
        daemon = self.start(ssds, self.disk)
        daemon.connect().cache(8 * MIB, 0)
        daemon.stop()
        ssds[0].rename(self.path("away"))
        daemon = self.start(ssds, self.disk, options=["--ssd-wait", "0", *WRITE_BACK])
        self.assertEqual(daemon.status()["state"], "degraded")
        daemon.connect().pwrite(noise(BLOCK, 3), 5 * MIB)
        self.assert_same(read_at(self.disk, 5 * MIB, BLOCK), noise(BLOCK, 3))
        daemon.kill()

        self.path("away").rename(ssds[0])
        daemon = self.start(ssds, self.disk)
        self.assertEqual(daemon.status()["cached_bytes"], 0)
        daemon.stop()

        ssds[0].unlink()
        daemon = self.start(ssds, self.disk, options=["--ssd-wait", "0"])
        daemon.ask("replace", "--cache", ssds[0], *SMALL)
        self.assertEqual(daemon.status()["state"], "healthy")

    def test_without_the_ssd_a_disk_that_lacks_data_is_refused(self):
        (ssd,) = self.format("ssd")
        self.leave_dirty(ssd, self.disk, data=noise(BLOCK, 3))
        ssd.unlink()
        self.assert_refused(["serve", "--cache", ssd, "--backing", self.disk], "has all its data")

    def test_a_volume_appears_with_its_disk(self):
        ssds = self.format("ssd")
        self.leave_dirty(ssds[0], self.disk, self.other, data=noise(MIB, 3))
        self.disk.rename(self.path("away"))
        daemon = self.start(ssds, self.disk, self.other, options=WRITE_BACK)
        status = daemon.status()
        self.assertEqual(status["state"], "degraded")
        self.assertEqual(status["awaited_volumes"][0]["dirty_bytes"], MIB)
        self.assertRaises(nbd.Error, daemon.connect, "")
        daemon.connect("b").pread(16 * MIB, 0)  # Has reclaim pass over the dirty data.
        with Load(self, daemon, "b", noise(16 * MIB, 2)):
            self.path("away").rename(self.disk)
            wait_until(lambda: daemon.status()["state"] == "healthy", "the volume is back")
        self.assert_same(daemon.connect().pread(MIB, 0), noise(MIB, 3))

    def test_a_start_waits_even_for_its_only_disk_but_not_for_one_that_it_never_had(self):
        ssds = self.format("ssd")
        self.assert_refused(["serve", "--cache", ssds[0], "--backing", self.path("none")], "No such")
        self.leave_dirty(ssds[0], self.disk, data=noise(MIB, 3))
        self.disk.rename(self.path("away"))
        self.start(ssds, self.disk).stop()
        daemon = self.start(ssds, self.disk)
        self.assertIn("waits for its disk", self.tenure("status").stdout)
        self.assertIn("tenure_", daemon.metrics_text())
        self.tenure("list")
        self.refused(daemon, ["flush"], "still lacks 1.* MiB")
        for which in ([], ["--volume", "a"]):
            self.refused(daemon, ["detach", *which], "the disk of 'a' is not there")
        self.path("away").rename(self.disk)
        wait_until(lambda: daemon.status()["state"] == "healthy", "the volume is back")
        self.assert_same(daemon.connect().pread(MIB, 0), noise(MIB, 3))

    def test_without_the_ssd_a_late_disk_needs_a_record_that_shows_it_whole(self):
        ssds = self.format("ssd")
        daemon = self.start(ssds, self.disk, self.other, options=["--volume=b.mode=write-back"])
        daemon.connect("b").pwrite(noise(BLOCK, 3), 0)
        daemon.stop()
        ssds[0].unlink()
        self.other.rename(self.path("away"))
        daemon = self.start(ssds, self.disk, self.other, options=["--ssd-wait", "0"])
        for disk in (self.path("away"), self.make_disk("stranger")):
            self.refused(daemon, ["attach", f"b={disk}"], "does not show that .* has all its data")
        self.tenure("detach", "--force", "--backing", self.path("away"))
        daemon.ask("attach", f"b={self.path('away')}")

    def test_another_disk_at_its_path_is_not_taken_for_it(self):
        ssds = self.format("ssd")
        self.leave_dirty(ssds[0], self.disk, self.other, data=noise(MIB, 3))
        self.disk.rename(self.path("away"))
        daemon = self.start(ssds, self.disk, self.other)
        self.make_disk("stranger").rename(self.disk)
        wait_until(lambda: "another disk" in daemon.status()["problems"][0], "it is refused")
        self.assertFalse(daemon.ask("attach", f"a={self.path('away')}")["kept"])
        self.assert_same(daemon.connect("a").pread(MIB, 0), noise(MIB, 3))
        self.assert_same(self.disk.read_bytes(), bytes(16 * MIB))


class VolumeSettings(Live):
    def test_each_volume_has_its_own_mode_until_the_configuration_changes(self):
        ssds = self.format("ssd")
        daemon = self.start(ssds, self.disk, self.other)
        daemon.ask("set", "--volume", "b", "--mode", "write-back")
        daemon.stop()
        daemon = self.start(ssds, self.disk, self.other)
        for name in "ab":
            daemon.connect(name).pwrite(bytes(MIB), 0)
        self.assertEqual([each["dirty_bytes"] for each in self.volumes(daemon).values()], [0, MIB])
        daemon.stop()
        daemon = self.start(ssds, self.disk, self.other, options=["--volume=b.mode=pass-through"])
        self.assertEqual(self.volumes(daemon)["b"]["mode"], "pass-through")
        daemon.ask("set", "--mode", "write-around")
        self.assertEqual({each["mode"] for each in self.volumes(daemon).values()}, {"write-around"})

    def test_a_restart_undoes_a_change_to_the_whole_cache_and_both_say_so(self):
        ssds = self.format("ssd")
        daemon = self.start(ssds, self.disk)
        answer = daemon.ask("set", "--mode", "write-back")
        self.assertEqual((answer["kept"], answer["config_lines"]), (False, ['mode = "write-back"']))
        daemon.stop()
        daemon = self.start(ssds, self.disk)
        self.assertEqual(daemon.status()["mode"], "write-through")
        self.assertIn("no longer write-back", daemon.log())

    def test_a_read_only_volume(self):
        daemon = self.start(self.format("ssd"), self.disk)
        old = daemon.connect()
        daemon.ask("set", "--volume", "a", "--read-only", "true")
        self.assertTrue(daemon.connect().is_read_only())
        self.assertRaisesRegex(nbd.Error, "not permitted", old.pwrite, bytes(BLOCK), 0)
        self.assertRaises(nbd.Error, old.trim, BLOCK, 0)
        self.assert_same(self.disk.read_bytes(), self.data)
        daemon.ask("set", "--volume", "a", "--read-only", "false")
        old.pwrite(bytes(BLOCK), 0)

    def test_a_read_only_disk(self):
        kit = Nbdkit(self, self.other)
        kit.kill()
        kit.arguments.insert(0, "--readonly")
        kit.start()
        daemon = self.start(self.format("ssd"), self.disk, options=WRITE_BACK)
        self.refused(daemon, ["attach", f"b={kit.uri}"], "read-only")
        daemon.ask("attach", f"b={kit.uri}", "--read-only", "true")
        client = daemon.connect("b")
        client.cache(MIB, 0)
        self.assertEqual(daemon.hit_share(client, 0, noise(16 * MIB, 2)[:MIB]), 1)
        self.refused(daemon, ["set", "--volume", "b", "--read-only", "false"], "only for reading")
        daemon.stop()

    def quiet_and_noisy_share(self, *options):
        noisy = self.make_disk("noisy", size=48 * MIB)
        daemon = self.start(self.format("ssd", options=[]), self.disk, noisy, options=options)
        daemon.connect("a").cache(4 * MIB, 0)
        client = daemon.connect("noisy")
        for offset in range(0, 48 * MIB, MIB):
            client.cache(MIB, offset)
            # Reclaim can choose only among sealed containers.
            wait_until(lambda: daemon.status()["containers"]["open"] <= 5, "containers are sealed")
        size = daemon.status()["cache_bytes"]
        self.assertEqual(daemon.hit_share(client, 47 * MIB, bytes(MIB)), 1)
        return [each["cached_bytes"] / size for each in self.volumes(daemon).values()]

    def test_without_shares_a_noisy_volume_takes_all(self):
        self.assertLess(self.quiet_and_noisy_share()[0], 0.01)

    def test_a_least_share(self):
        self.assertAlmostEqual(self.quiet_and_noisy_share("--volume=a.min-share=20%")[0], 0.2, 2)

    def test_a_greatest_share(self):
        quiet, noisy = self.quiet_and_noisy_share("--volume=noisy.max-share=30%")
        self.assertAlmostEqual(noisy, 0.3, 2)
        self.assertGreater(quiet, 0.25)

    def test_impossible_settings_are_refused(self):
        (ssd,) = self.format("ssd")
        serve = ["serve", "--cache", ssd, "--backing", self.disk]
        self.assert_refused([*serve, "--volume=x.mode=write-back"], "no backing disk", status=2)
        self.assert_refused([*serve, "--volume=a.mood=good"], "setting of a volume", status=2)
        daemon = self.start([ssd], self.disk)
        self.refused(daemon, ["set", "--volume", "a", "--min-share", "80%"], "within 75%")
        self.refused(daemon, ["set", "--volume", "x", "--mode", "write-back"], "no volume")
        self.refused(daemon, ["set", "--max-share", "10%"], "needs --volume", status=2)


if __name__ == "__main__":
    unittest.main()
