"""One cache has an image at a time, and notices what others did to it.

A second host is another cache with another state directory."""

import os
import pathlib
import sys
import unittest

import nbd
import rbd
from cluster import POOL
from image_case import CHANGED, SIZE, UNSAMPLED, ImageCase
from support import BLOCK, MIB, WRITE_BACK, Daemon, noise, wait_until


class Owners(ImageCase):
    def test_a_killed_daemon_takes_its_lock_back_with_all_its_data(self):
        self.warm_up(noise(4 * MIB, 8))
        data = noise(MIB, 9)
        daemon, _ = self.serve_dirty(data)
        stale = self.lockers()
        daemon.kill()
        self.assert_refused(["serve", *self.second_host()], "may hold dirty data")
        self.assertEqual(self.lockers(), stale)

        daemon = self.serve(self.cache, self.disk, options=WRITE_BACK)
        self.assertNotEqual(self.lockers(), stale)
        self.assertEqual(daemon.hit_share(daemon.connect(), MIB, data + noise(4 * MIB, 8)[MIB:]), 1)
        daemon.ask("flush")
        self.assert_same(self.on_image(MIB, MIB), data)

    def test_the_lock_is_not_taken_back_beside_another_client(self):
        data = noise(MIB, 24)
        daemon, _ = self.serve_dirty(data)
        # A process in another network namespace could not see that this one is alive.
        self.assertTrue(self.note()["boot"].endswith(f"/{os.stat('/proc/self/ns/net').st_ino}"))
        stale = self.lockers()
        daemon.kill()
        with self.image():
            self.assert_refused(["flush", *self.stopped], r"client\.\d+ has it open", "rbd status")
            self.assertEqual(self.lockers(), stale)
        self.tenure("flush", *self.stopped)
        self.assert_same(self.on_image(MIB, MIB), data)

    def test_a_start_that_is_killed_in_its_survey_loses_nothing(self):
        def kill_in_survey():
            # librados draws the survey out, so that the kill cannot miss it.
            slow = (":objecter_inflight_ops=1:ms_inject_delay_type=osd"
                    ":ms_inject_delay_probability=1:ms_inject_delay_max=0.01")
            daemon = Daemon(self, ["--cache", self.cache, "--backing", self.disk + slow])
            wait_until(self.lockers, "it has the lock")
            wait_until(lambda: self.lockers()[0][0] == "client." + self.note()["client"], "it says so")
            daemon.kill()
            self.assertIn("objects", self.note())

        with self.image() as image:
            image.resize(8192 * MIB)
        self.leave_dirty(self.cache, self.disk, data=noise(BLOCK, 25))
        kill_in_survey()
        self.serve(self.cache, self.disk, options=WRITE_BACK).stop()
        self.write_behind(UNSAMPLED, b"b" * 512)
        kill_in_survey()
        self.assert_refused(["flush", *self.stopped], CHANGED)

    def test_a_second_host_must_wait_for_the_dirty_data(self):
        data = noise(MIB, 10)
        daemon, _ = self.serve_dirty(data)
        owner = f"cache {self.note()['cache']} on host {self.note()['host']}"
        self.assert_refused(["serve", *self.second_host()], "is in use", owner)
        self.assert_refused(["detach", "--force", *self.second_host()[2:]], "is in use")
        self.assertRaises(rbd.Error, self.write_behind, 0, bytes(BLOCK))
        daemon.stop()
        self.assert_refused(["serve", *self.second_host()], owner, "may hold dirty data", "tenure flush")

        self.tenure("flush", *self.stopped)
        daemon = self.serve_second_host()
        client = daemon.connect()
        self.assert_same(client.pread(MIB, MIB), data)
        client.pwrite(b"z" * BLOCK, UNSAMPLED)
        daemon.stop()
        self.assertIn(CHANGED, self.serve(self.cache, self.disk).log())

    def test_a_cache_that_was_given_up_does_not_write_when_it_returns(self):
        self.leave_dirty(self.cache, self.disk, data=noise(MIB, 11))
        self.tenure("detach", "--force", *self.second_host()[2:])
        self.serve_second_host().stop()
        self.assert_refused(["flush", *self.stopped], CHANGED)
        self.tenure("detach", "--force", *self.stopped)
        self.assert_same(self.on_image(0, MIB), bytes(MIB))

    def test_a_stopped_cache_can_move_to_another_host(self):
        data = noise(MIB, 12)
        self.leave_dirty(self.cache, self.disk, data=data)
        self.tenure("flush", *self.stopped, "--state-dir", self.path("other-state"))
        self.assert_same(self.on_image(0, MIB), data)

    def test_the_lock_of_another_client_is_never_taken(self):
        with self.image() as image:
            image.write(bytes(BLOCK), 0)
            self.assert_refused(["serve", *self.stopped], r"client\.\d+ at .* holds its exclusive lock")
        program = ("import os, rados, rbd; c = rados.Rados(conffile=os.environ['CEPH_CONF']); c.connect();"
                   f"i = rbd.Image(c.open_ioctx('{POOL}'), '{self.name}'); i.write(b'a', 0); os._exit(0)")
        self.run_tool(sys.executable, "-c", program)
        (stale,) = self.lockers()
        # This ends its watch without the usual 30 s.
        self.ceph.command("osd blocklist", blocklistop="add", addr=stale[2])
        self.ceph.settle()
        self.assert_refused(["serve", *self.stopped], "no longer answers", "rbd lock rm")
        self.assertEqual(self.lockers(), [stale])

    def lose_image(self, take_away, cause):
        data = noise(MIB, 13)
        daemon, client = self.serve_dirty(data)
        take_away(*self.lockers()[0])
        self.assert_fenced(daemon, client, cause)
        daemon.ask("flush", status=1)
        self.assertEqual(daemon.status()["dirty_bytes"], MIB)
        daemon.stop(status=1)
        self.assert_same(self.on_image(MIB, MIB), bytes(MIB))
        return data

    def test_a_broken_lock_ends_all_writes_and_keeps_the_dirty_data(self):
        def break_without_blocklisting(client, cookie, _address):
            self.ceph.tool("rbd", "lock", "rm", f"{POOL}/{self.name}", cookie, client,
                           "--rbd-blocklist-on-break-lock=false")

        data = self.lose_image(break_without_blocklisting, "lock was broken")
        self.assert_refused(["serve", *self.stopped], CHANGED, "tenure flush --force")
        self.tenure("flush", "--force", *self.stopped)
        self.assert_same(self.on_image(MIB, MIB), data)

    def test_a_blocklisted_daemon_recovers_by_a_restart_if_nobody_took_over(self):
        def blocklist(_client, _cookie, address):
            self.ceph.command("osd blocklist", blocklistop="add", addr=address)
            self.ceph.settle()

        data = self.lose_image(blocklist, "blocklisted")
        self.tenure("flush", *self.stopped)
        self.assert_same(self.on_image(MIB, MIB), data)


class WhileStopped(ImageCase):
    def test_a_snapshot_and_growth_leave_the_cache_warm(self):
        data = noise(2 * MIB, 14)
        self.warm_up(data)
        with self.image() as image:
            image.create_snap("nightly")
            image.resize(2 * SIZE)
        daemon = self.serve(self.cache, self.disk, options=("--verify-time", "0s"))
        self.assertEqual(daemon.hit_share(daemon.connect(), MIB, data), 1)

    def assert_change_is_noticed(self):
        for _ in range(2):  # The first attempt must not use the evidence up.
            self.assert_refused(["serve", *self.stopped], CHANGED)

    def test_one_written_sector_is_noticed(self):
        self.write_behind(UNSAMPLED, b"a" * 512)
        self.leave_dirty(self.cache, self.disk, data=noise(BLOCK, 15))
        self.write_behind(UNSAMPLED, b"b" * 512)
        self.assert_change_is_noticed()

    def test_sparsifying_before_the_stop_is_no_change(self):
        self.write_behind(UNSAMPLED, bytes(MIB))
        self.serve(self.cache, self.disk, options=WRITE_BACK).stop()
        daemon, client = self.serve_dirty(noise(BLOCK, 26))
        client.flush()
        with self.image() as image:
            image.sparsify(BLOCK)
        daemon.stop()
        self.tenure("flush", *self.stopped)
        self.assert_same(self.on_image(MIB, BLOCK), noise(BLOCK, 26))

    def test_a_rollback_is_noticed(self):
        self.write_behind(UNSAMPLED, b"a" * 512)
        with self.image() as image:
            image.create_snap("before")
            image.write(b"b" * 512, UNSAMPLED)
        self.leave_dirty(self.cache, self.disk, data=noise(BLOCK, 16))
        with self.image() as image:
            image.rollback_to_snap("before")
        self.assert_change_is_noticed()

    def test_a_write_after_a_crash_is_noticed(self):
        daemon, _ = self.serve_dirty(noise(BLOCK, 17))
        daemon.kill()
        client, cookie, _ = self.lockers()[0]
        with self.image() as image:
            image.break_lock(client, cookie)
        self.write_behind(UNSAMPLED, b"b" * 512)
        self.assert_change_is_noticed()

    def test_a_host_that_was_set_back_starts_cold(self):
        self.warm_up(noise(BLOCK, 18))
        old = self.clone_host()
        daemon = self.serve(self.cache, self.disk)
        daemon.connect().pwrite(b"b" * BLOCK, UNSAMPLED)
        daemon.stop()
        daemon = self.serve(old[1], self.disk, options=old[2:])
        self.assertIn(CHANGED, daemon.log())
        daemon.stop()
        self.assertIn(CHANGED, self.serve(self.cache, self.disk).log())

    def test_an_older_copy_does_not_serve_what_the_newest_holds_dirty(self):
        self.warm_up(noise(BLOCK, 26))
        old = (*self.clone_host(), "--backing", self.disk)
        self.leave_dirty(self.cache, self.disk, data=noise(BLOCK, 27))
        self.assert_refused(["flush", *old], "older copy")
        self.assertEqual(self.note()["dirty"], "maybe")
        self.tenure("flush", "--force", *old)
        self.assert_refused(["flush", *self.stopped], CHANGED)

    def test_an_older_copy_from_before_the_image_does_not_take_it(self):
        file = self.make_disk()
        self.serve(self.cache, file).stop()
        old = self.clone_host()
        self.leave_dirty(self.cache, self.disk, file, data=noise(BLOCK, 28))
        self.assert_refused(["flush", *old, "--backing", file, "--backing", self.disk], "older copy")
        daemon = self.serve(old[1], file, options=old[2:])
        self.assert_refused(["attach", "--control", daemon.control, self.disk], "older copy")
        self.assertEqual(self.lockers(), [])

    def test_an_older_copy_is_known_after_starts_without_the_image(self):
        disks = (f"image={self.disk}", f"file={self.make_disk()}")
        self.serve(self.cache, *disks).stop()
        old = self.clone_host()
        self.leave_dirty(self.cache, *disks, data=noise(BLOCK, 29))
        self.assertIn("older copy", self.serve_before_the_cluster(*old).log())

    def test_an_image_that_is_refused_on_arrival_stays_refused(self):
        disks = (f"image={self.disk}", f"file={self.make_disk()}")
        self.leave_dirty(self.cache, *disks, data=noise(BLOCK, 30), offset=UNSAMPLED)
        self.write_behind(UNSAMPLED, b"b" * BLOCK)
        daemon = self.serve_before_the_cluster("--cache", self.cache)
        self.assertIn(CHANGED, daemon.log())
        self.assert_refused(["attach", "--control", daemon.control, disks[0]], CHANGED)
        daemon.stop()
        self.assert_refused(["flush", "--cache", self.cache, "--backing", disks[0]], CHANGED)
        self.assert_same(self.on_image(UNSAMPLED, BLOCK), b"b" * BLOCK)

    def test_a_flush_without_one_ssd_keeps_the_evidence_for_it(self):
        ssds = [self.make_disk("a"), self.make_disk("b")]
        both = ("--cache", ssds[0], "--cache", ssds[1])
        self.tenure("format", *both, "--container-size", "256KiB")
        daemon = self.serve(ssds[0], self.disk, options=(*both[2:], *WRITE_BACK))
        daemon.connect().pwrite(noise(BLOCK, 31), UNSAMPLED, nbd.CMD_FLAG_FUA)
        (dirty,) = [pathlib.Path(ssd["path"]) for ssd in daemon.status()["ssds"] if ssd["dirty_bytes"]]
        daemon.stop()
        self.write_behind(UNSAMPLED, b"b" * BLOCK)
        dirty.rename(self.path("away"))
        self.tenure("flush", *both, "--backing", self.disk, status=1)
        self.path("away").rename(dirty)
        self.assert_refused(["flush", *both, "--backing", self.disk], CHANGED)
        self.assert_same(self.on_image(UNSAMPLED, BLOCK), b"b" * BLOCK)

    def test_a_late_ssd_stays_warm(self):
        data = noise(MIB, 32)
        self.warm_up(data)
        self.cache.rename(self.path("away"))
        daemon = Daemon(self, [*self.stopped, "--policy", "lru", "--ssd-wait", "1m"])
        wait_until(lambda: "waiting 60 s" in daemon.log(), "it waits for the SSD")
        self.path("away").rename(self.cache)
        daemon.await_notice("READY=1")
        client = daemon.connect()
        self.assertEqual(daemon.hit_share(client, MIB, data), 1)
        client.pwrite(data, 0)

    def test_an_image_too_large_to_survey_says_so(self):
        with self.image() as image:
            image.update_features(rbd.RBD_FEATURE_OBJECT_MAP | rbd.RBD_FEATURE_FAST_DIFF, False)
            image.resize(2 << 40)
        data = noise(MIB, 19)
        self.warm_up(data)
        daemon = self.serve(self.cache, self.disk)
        self.assertIn("too many objects", daemon.log())
        self.assertEqual(daemon.hit_share(daemon.connect(), MIB, data), 1)


if __name__ == "__main__":
    unittest.main()
