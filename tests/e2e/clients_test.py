"""Independent NBD clients get their disk back through the daemon."""

import json
import unittest

import nbd

from support import MIB, Case, noise


class Clients(Case):
    def test_fio_verifies_ten_times_the_cache(self):
        for mode in ("write-through", "write-back"):
            with self.subTest(mode):
                cache = self.make_cache(f"{mode}.cache", "8MiB")
                disk = self.make_disk(f"{mode}.disk", 80 * MIB)
                daemon = self.serve(cache, disk, options=["--mode", mode], policy=None)
                job = [
                    "fio",
                    "--name=verify",
                    "--rw=randwrite",
                    "--bsrange=512-1m",
                    "--size=80m",
                    "--verify=crc32c",
                    "--verify_fatal=1",
                    "--verify_state_save=0",
                ]
                self.run_tool(*job, "--ioengine=nbd", f"--uri={daemon.uri}", "--iodepth=32")
                self.assertGreater(daemon.status()["erasures"], 0)
                daemon.ask("flush")
                self.run_tool(
                    "qemu-img", "compare", "-U", "-f", "raw", "-F", "raw", daemon.uri, disk
                )
                daemon.stop()
                self.run_tool(*job, f"--filename={disk}", "--verify_only=1")

    def test_nbdcopy_and_qemu_img_in_every_mode(self):
        cache, disk = self.make_cache(size="8MiB"), self.make_disk(size=24 * MIB, seed=0)
        source, copy = self.path("source"), self.path("copy")
        daemon = self.serve(cache, disk)
        for seed, mode in enumerate(
            ("write-back", "pass-through", "write-through", "write-around")
        ):
            with self.subTest(mode):
                data = noise(9 * MIB, seed) + bytes(5 * MIB + 512) + noise(10 * MIB - 512, mode)
                source.write_bytes(data)
                self.assertEqual(daemon.ask("set", "--mode", mode)["mode"], mode)
                self.run_tool("nbdcopy", "--flush", source, daemon.uri)
                self.run_tool("nbdcopy", daemon.uri, copy)
                self.assert_same(copy.read_bytes(), data)
                self.run_tool("qemu-img", "compare", "-f", "raw", "-F", "raw", daemon.uri, source)
        daemon.ask("detach")
        daemon.wait()
        self.assert_same(disk.read_bytes(), data)

    def test_nbdinfo_lists_each_disk_with_its_features(self):
        first, second = self.make_disk("first.img", 4 * MIB), self.make_disk("b", 6 * MIB)
        daemon = self.serve(self.make_cache(), first, f"logs={second}")
        exports = json.loads(self.run_tool("nbdinfo", "--list", "--json", daemon.uri).stdout)[
            "exports"
        ]
        self.assertEqual(
            [(e["export-name"], e["export-size"]) for e in exports],
            [("first.img", 4 * MIB), ("logs", 6 * MIB)],
        )
        for feature in ("flush", "fua", "trim", "zero", "cache", "multi_conn"):
            self.assertTrue(exports[0][f"can_{feature}"], feature)
        self.assertEqual(daemon.connect().get_size(), 4 * MIB)

    def test_tcp(self):
        daemon = self.serve(
            self.make_cache(), self.make_disk(seed=1), options=["--nbd", "localhost:0"]
        )
        client = nbd.NBD()
        client.connect_uri(f"nbd://{daemon.status()['nbd'][1]}/disk")
        self.assert_same(client.pread(MIB, 0), noise(16 * MIB, 1)[:MIB])


if __name__ == "__main__":
    unittest.main()
