"""Tenure serves an image of a real Ceph cluster, also through outages."""

import contextlib
import json
import random
import shutil
import subprocess
import threading
import time
import unittest

import nbd
import rbd
from cluster import POOL
from image_case import CHANGED, SIZE, UNSAMPLED, ImageCase
from support import BLOCK, KIB, MIB, PATIENCE, TENURE, WRITE_BACK, noise, wait_until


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
        self.path("lib/tenure").mkdir(parents=True)  # Where that package puts it.
        shutil.copy(f"{TENURE}-rbd.so", self.path("lib/tenure"))
        self.assertIn("later release", self.run_tool(alone, "serve", *self.stopped, status=1).stderr)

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
