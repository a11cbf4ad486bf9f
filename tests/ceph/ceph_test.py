"""Tenure in front of a real Ceph cluster, which this starts. It is the stage `ceph` of scripts/test.

A second host is another cache with another state directory."""

import contextlib
import json
import os
import pathlib
import random
import shutil
import socket
import subprocess
import sys
import threading
import time
import unittest

import nbd
import rbd
from cluster import POOL, Cluster

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parents[1] / "e2e"))
from support import BLOCK, KIB, MIB, PATIENCE, TENURE, WRITE_BACK, Case, Daemon, noise, wait_until

SIZE = 64 * MIB
# None of the blocks that Tenure samples at a start lies here, and no test caches it.
UNSAMPLED = 37 * MIB + 21 * BLOCK
CHANGED = "was changed while"


def setUpModule():
    ImageCase.ceph = Cluster()
    unittest.addModuleCleanup(ImageCase.ceph.close)


class ImageCase(Case):
    """Gives each test an image and a cache."""

    ceph = None

    def setUp(self):
        super().setUp()
        self.env = {key: value for key, value in self.env.items() if not key.startswith("CEPH_")}
        self.env["CEPH_CONF"] = str(self.ceph.conf)
        self.name = self._testMethodName
        self.disk = f"rbd:{POOL}/{self.name}"
        rbd.RBD().create(self.ceph.pool, self.name, SIZE, order=20)
        self.cache = self.make_cache()
        self.stopped = ("--cache", self.cache, "--backing", self.disk)

    def image(self, name=None, **options):
        return rbd.Image(self.ceph.pool, name or self.name, **options)

    def on_image(self, offset, size, **options):
        with self.image(read_only=True, **options) as image:
            return image.read(offset, size)

    def write_behind(self, offset, data):
        with self.image() as image:
            image.write(data, offset)

    def note(self):
        with self.image(read_only=True) as image:
            text = dict(image.metadata_list()).get("tenure", "")
        return dict(word.split("=") for word in text.split())

    def lockers(self):
        with self.image(read_only=True) as image:
            return (image.list_lockers() or {"lockers": []})["lockers"]

    def second_host(self):
        cache = self.path("other") if self.path("other").exists() else self.make_cache("other")
        return ("--cache", cache, "--backing", self.disk, "--state-dir", self.path("other-state"))

    def serve_second_host(self):
        return self.serve(self.second_host()[1], self.disk, options=self.second_host()[4:])

    def serve_dirty(self, data):
        daemon = self.serve(self.cache, self.disk, options=WRITE_BACK)
        client = daemon.connect()
        client.pwrite(data, MIB)
        client.flush()
        self.assertEqual(daemon.status()["dirty_bytes"], len(data))
        return daemon, client

    def warm_up(self, data):
        daemon = self.serve(self.cache, self.disk)
        daemon.connect().pwrite(data, MIB)
        daemon.stop()

    def clone_host(self):
        """Gives the arguments for a copy of the cache and its state directory."""
        shutil.copy(self.cache, self.path("old"))
        shutil.copytree(self.path("state"), self.path("old-state"))
        return ("--cache", self.path("old"), "--state-dir", self.path("old-state"))

    def serve_before_the_cluster(self, *arguments):
        """Starts with the disks `file` and `image`, and only then lets it reach the cluster."""
        conf = self.path("late.conf")
        with socket.socket() as deaf:
            deaf.bind(("127.0.0.1", 0))
            conf.write_text(f"[global]\nmon_host = v2:127.0.0.1:{deaf.getsockname()[1]}\nlog_file =\n"
                            f"keyring = {self.ceph.folder}/keyring\nmon_client_hunt_interval = 0.05\n")
            daemon = Daemon(self, [*arguments, "--backing", f"file={self.path('disk')}", "--backing",
                                   f"image={self.disk}:conf={conf}:client_mount_timeout=1"])
            daemon.await_notice("READY=1")
            shutil.copy(self.ceph.conf, self.path("next.conf"))
            self.path("next.conf").rename(conf)
            wait_until(lambda: "still waits" in daemon.log() or "volume image:" in daemon.log(),
                       "the image arrives")
        return daemon

    def assert_fenced(self, daemon, client, cause):
        wait_until(lambda: daemon.status()["state"] == "failed", "the daemon notices")
        self.assertRegex(daemon.status()["volumes"][0]["problems"][0], cause)
        self.assertRegex(daemon.log(), cause)
        volume = daemon.status()["volumes"][0]["name"]
        self.assertEqual(daemon.metrics()[f'tenure_volume_disk_lost{{volume="{volume}"}}'], 1)
        self.assertRaises(nbd.Error, client.pwrite, bytes(BLOCK), 0)
        self.assertRaises(nbd.Error, client.pread, BLOCK, MIB)


class Serving(ImageCase):
    def test_every_kind_of_request_reaches_the_image(self):
        expected = bytearray(noise(4 * MIB, 1))
        daemon = self.serve(self.cache, f"data={self.disk}")
        with self.image(read_only=True) as image:
            identity = f"rbd:{self.ceph.fsid}:{self.ceph.pool.get_pool_id()}:{image.id()}"
        self.assertEqual(daemon.status()["volumes"][0]["identity"], identity)
        client = daemon.connect("data")
        client.pwrite(bytes(expected), 0)
        for offset, size, flags in ((512, 1536, 0), (MIB - BLOCK, MIB + 2 * BLOCK, 0),
                                    (3 * MIB + 512, 70 * KIB, nbd.CMD_FLAG_NO_HOLE)):
            client.zero(size, offset, flags)
            expected[offset:offset + size] = bytes(size)
        client.pwrite(b"x" * MIB, 8 * MIB)
        client.trim(MIB, 8 * MIB)
        client.flush()
        self.assert_same(client.pread(4 * MIB, 0), expected)
        self.assert_same(self.on_image(0, 4 * MIB), expected)
        self.assert_same(self.on_image(8 * MIB, MIB), bytes(MIB))
        self.assert_refused(["check", *self.second_host()], "is in use")
        daemon.stop()
        self.assertEqual(self.lockers(), [])
        self.tenure("check", *self.stopped)
        self.tenure("detach", *self.stopped)
        self.assertEqual(self.note(), {})

    def test_holes_are_reported_but_not_under_dirty_data(self):
        self.write_behind(5 * MIB, b"a" * BLOCK)
        daemon, _ = self.serve_dirty(noise(BLOCK, 22))
        runs = json.loads(self.run_tool("nbdinfo", "--map", "--json", daemon.uri).stdout)
        data = [(run["offset"], run["length"]) for run in runs if run["type"] == 0]
        for offset in (MIB, 5 * MIB):
            self.assertTrue(any(at <= offset and offset + BLOCK <= at + size for at, size in data), data)
        self.assertLessEqual(sum(size for _, size in data), 2 * MIB)

    def test_a_client_with_its_own_key_and_namespace(self):
        rbd.RBD().namespace_create(self.ceph.pool, "tenant")
        with self.ceph.admin.open_ioctx(POOL) as pool:
            pool.set_namespace("tenant")
            rbd.RBD().create(pool, "a:b", SIZE)
        keyring = self.ceph.add_client("tenant", f"profile rbd pool={POOL} namespace=tenant")
        disk = f"rbd:{POOL}/tenant/a\\:b"
        login = f":id=tenant:conf={self.ceph.conf}:keyring={keyring}"
        data = noise(MIB, 2)
        daemon = self.serve(self.cache, disk + login, options=WRITE_BACK)
        daemon.connect("a_b").pwrite(data, 0, nbd.CMD_FLAG_FUA)
        daemon.kill()

        self.assert_refused(["serve", "--cache", self.cache, "--backing", self.disk + login],
                            "client.tenant may not use it")
        self.assert_refused(["serve", "--cache", self.cache, "--backing", f"{disk}:keyring={keyring}"],
                            "cannot log in as client.admin")
        self.env["CEPH_ARGS"] = f"--id tenant --keyring {keyring}"
        self.tenure("flush", "--cache", self.cache, "--backing", disk)
        with self.ceph.admin.open_ioctx(POOL) as pool:
            pool.set_namespace("tenant")
            with rbd.Image(pool, "a:b", read_only=True) as image:
                self.assert_same(image.read(0, MIB), data)

    def test_refusals_name_their_cause(self):
        rbd.RBD().create(self.ceph.pool, "lockless", SIZE, features=rbd.RBD_FEATURE_LAYERING)
        for disk, cause in ((f"rbd:{POOL}/lockless", f"rbd feature enable {POOL}/lockless"),
                            (f"rbd:{POOL}/none", "no such image"),
                            ("rbd:none/none", "no such pool"),
                            (self.disk + ":colour=red", "no option 'colour'")):
            self.assert_refused(["serve", "--cache", self.cache, "--backing", disk], cause)
        self.assert_refused(["format", "--cache", self.disk], "local device", status=2)
        with self.image() as image:
            image.metadata_set("tenure", "version=2")
        self.assert_refused(["serve", *self.stopped], "later release")
        self.path("bin").mkdir()
        alone = shutil.copy(TENURE, self.path("bin"))
        self.assertIn("package tenure-rbd", self.run_tool(alone, "serve", *self.stopped, status=1).stderr)

    def test_attach_mode_and_detach_keep_the_note_true(self):
        daemon = self.serve(self.cache, self.make_disk(), options=WRITE_BACK[2:])
        attached = self.tenure("attach", "--control", daemon.control, f"image={self.disk}")
        self.assertIn(f'"image={self.disk}"', attached.stdout + attached.stderr)
        self.assertEqual(self.note()["dirty"], "no")
        daemon.ask("set", "--volume", "image", "--mode", "write-back")
        self.assertEqual(self.note()["dirty"], "maybe")
        data = noise(MIB, 3)
        daemon.connect("image").pwrite(data, 0)
        daemon.ask("set", "--volume", "image", "--mode", "write-through")
        wait_until(lambda: self.note()["dirty"] == "no", "the note is cleared")
        self.assert_same(self.on_image(0, MIB), data)
        daemon.ask("detach", "--volume", "image")
        self.assertEqual((self.note(), self.lockers()), ({}, []))

    def test_the_note_follows_a_new_ssd(self):
        data = noise(MIB, 23)
        daemon, client = self.serve_dirty(data)
        before = self.note()["cache"]
        daemon.ask("replace", "--cache", self.make_disk("new"), "--container-size", "256KiB")
        self.assertNotEqual(self.note()["cache"], before)
        self.assertEqual(self.note()["dirty"], "maybe")
        client.pwrite(data, 2 * MIB, nbd.CMD_FLAG_FUA)
        daemon.kill()
        self.tenure("flush", "--cache", self.path("new"), "--backing", self.disk)
        self.assert_same(self.on_image(MIB, 2 * MIB), data + data)

    def test_it_follows_growth_and_stops_at_a_shrink(self):
        daemon, client = self.serve_dirty(noise(MIB, 4))
        with self.image() as image:
            image.resize(2 * SIZE)
            wait_until(lambda: daemon.connect().get_size() == 2 * SIZE, "the volume grows")
            daemon.connect().pwrite(b"y" * BLOCK, 2 * SIZE - BLOCK)
            daemon.ask("flush")
            self.assertEqual(self.on_image(2 * SIZE - BLOCK, BLOCK), b"y" * BLOCK)
            image.resize(SIZE)
            image.resize(2 * SIZE)
        self.assert_fenced(daemon, client, "shrunk from 128 MiB to 64 MiB")
        wait_until(lambda: self.note()["others"] == "wrote", "the note tells of it")
        daemon.kill()
        daemon = self.serve(self.cache, self.disk)
        self.assertIn(CHANGED, daemon.log())
        self.assertEqual(daemon.connect().pread(BLOCK, 2 * SIZE - BLOCK), bytes(BLOCK))

    def test_a_snapshot_after_a_flush_is_whole_and_can_be_served(self):
        data = noise(2 * MIB, 5)
        daemon, client = self.serve_dirty(data)
        daemon.ask("flush")
        self.ceph.tool("rbd", "snap", "create", f"{POOL}/{self.name}@then")
        client.pwrite(noise(2 * MIB, 6), MIB)
        daemon.ask("flush")
        self.assertEqual(daemon.status()["state"], "healthy")
        daemon.stop()

        other, snapshot = self.make_cache("other"), f"old={self.disk}@then"
        self.assert_refused(["serve", "--cache", other, "--backing", snapshot], "read-only=true")
        daemon = self.serve(other, snapshot, options=("--volume", "old.read-only=true"))
        client = daemon.connect()
        self.assert_same(client.pread(len(data), MIB), data)
        client.set_strict_mode(0)
        with self.image() as image:
            image.remove_snap("then")
        self.assert_fenced(daemon, client, "snapshot was removed")

    def test_replay_verifies_the_bare_image(self):
        replay = ("replay", "zipf:size=8MiB,requests=500,writes=50%", "--target", self.disk, "--verify")
        self.assert_refused(replay, "is a Ceph image", status=2)
        self.tenure(*replay, "--overwrite")
        self.assertEqual((self.note(), self.lockers()), ({}, []))
        self.leave_dirty(self.cache, self.disk, data=noise(BLOCK, 7))
        self.assert_refused((*replay, "--overwrite"), "may hold dirty data")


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
            daemon = Daemon(self, self.stopped)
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


class Outages(ImageCase):
    def test_verified_io_goes_on_through_the_death_of_the_osd(self):
        daemon = self.serve(self.cache, self.disk, options=("--mode", "write-back", "--max-dirty-age", "1s"))
        expected, done, failures, ending = bytearray(SIZE), [], [], threading.Event()

        def load():
            client, dice = daemon.connect(), random.Random(20)
            try:
                while not ending.is_set():
                    size = 512 * dice.randint(1, 128)
                    at = 512 * dice.randrange((SIZE - size) // 512)
                    if dice.random() < 0.5:
                        expected[at:at + size] = dice.randbytes(size)
                        client.pwrite(bytes(expected[at:at + size]), at)
                    else:
                        self.assert_same(client.pread(size, at), expected[at:at + size])
                    done.append(at)
            except (nbd.Error, AssertionError) as failure:
                failures.append(failure)

        def await_requests():
            goal = len(done) + 400
            wait_until(lambda: failures or len(done) > goal, "requests end")

        worker = threading.Thread(target=load)
        worker.start()
        try:
            await_requests()
            self.ceph.kill("osd")
            time.sleep(1)
            self.ceph.start_osd()
            self.ceph.settle()
            await_requests()
        finally:
            ending.set()
            worker.join(PATIENCE)
        self.assertEqual(failures, [])
        daemon.ask("flush")
        self.assert_same(self.on_image(0, SIZE), expected)

    def test_a_hung_cluster_holds_up_neither_a_start_nor_a_stop(self):
        data = noise(MIB, 21)
        self.write_behind(UNSAMPLED, b"a" * BLOCK)  # librbd would answer for a hole by itself.
        daemon = self.serve(self.cache, self.disk, options=(*WRITE_BACK, "--disk-timeout", "2s"))
        client = daemon.connect()
        client.pwrite(data, MIB, nbd.CMD_FLAG_FUA)
        command = list(map(str, (TENURE, "serve", *self.second_host())))
        with self.ceph.frozen("osd"), contextlib.ExitStack() as stack:
            start = stack.enter_context(
                subprocess.Popen(command, env=self.env, stderr=subprocess.PIPE, text=True))
            stack.callback(start.kill)
            self.assertRaises(nbd.Error, client.pread, BLOCK, UNSAMPLED)
            self.assertIn("does not answer", daemon.status()["problems"][0])
            self.assert_same(client.pread(MIB, MIB), data)
            daemon.stop(status=1)
            self.assertRegex(start.communicate(timeout=PATIENCE)[1], "cannot connect to .* does not answer")
            self.assertEqual(start.returncode, 1)
        self.ceph.settle()
        self.tenure("flush", *self.stopped)
        self.assert_same(self.on_image(MIB, MIB), data)


if __name__ == "__main__":
    unittest.main()
