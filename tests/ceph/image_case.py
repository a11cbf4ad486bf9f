"""What the tests of Ceph share: one real cluster, which the first of them starts."""

import atexit
import pathlib
import re
import shutil
import socket
import sys

import nbd
import rbd
from cluster import POOL, Cluster

sys.path.insert(0, str(pathlib.Path(__file__).resolve().parents[1] / "e2e"))
from support import BLOCK, MIB, WRITE_BACK, Case, Daemon, wait_until

SIZE = 64 * MIB
# None of the blocks that Tenure samples at a start lies here, and no test caches it.
UNSAMPLED = 37 * MIB + 21 * BLOCK
CHANGED = "was changed while"


class ImageCase(Case):
    """Gives each test an image and a cache."""

    ceph = None

    @classmethod
    def setUpClass(cls):
        if ImageCase.ceph is None:
            ImageCase.ceph = Cluster(syncs=False)
            atexit.register(ImageCase.ceph.close)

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
        wait_until(lambda: re.search(cause, daemon.log()), "it logs the cause")
        volume = daemon.status()["volumes"][0]["name"]
        self.assertEqual(daemon.metrics()[f'tenure_volume_disk_lost{{volume="{volume}"}}'], 1)
        self.assertRaises(nbd.Error, client.pwrite, bytes(BLOCK), 0)
        self.assertRaises(nbd.Error, client.pread, BLOCK, MIB)
