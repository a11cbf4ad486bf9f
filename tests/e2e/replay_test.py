"""tenure replay: real I/O that agrees with the simulation, and data that it must not destroy."""

import os
import pathlib
import shutil
import tempfile
import unittest
import unittest.mock

from support import MIB, SOURCE, Case, Nbdkit, noise

TRACES = pathlib.Path(os.environ.get("TENURE_TRACES", SOURCE.parent / "shared" / "traces"))
MIXED = "zipf:size=16MiB,request-size=512..32KiB,requests=1500,writes=30%"
READS = "uniform:size=4MiB,requests=500"
SMALL = ("--cache-size", "4MiB", "--container-size", "256KiB")


class ReplayTest(Case):
    def through_cache(self, trace, *options):
        return self.tenure_json("replay", trace, "--cache", "cache", "--backing", "disk", *options)

    def test_a_real_trace_verifies_and_agrees_with_the_simulation(self):
        trace = TRACES / "financial1_50k.msr.csv.zst"
        if not trace.exists():
            self.skipTest(f"{trace} is absent")
        settings = ("--cache-size", "12MiB", "--container-size", "256KiB", "--disk-cost", "8ms,150MB/s")
        [simulated] = self.tenure_json("sim", trace, *settings, "--wfue", "off")
        # It goes one request at a time, so its files go in memory if there is room.
        roomy = os.path.isdir("/dev/shm") and shutil.disk_usage("/dev/shm").free > 512 * MIB
        with (tempfile.TemporaryDirectory(dir="/dev/shm" if roomy else self.folder) as folder,
              unittest.mock.patch("support.PATIENCE", 900)):
            # An export has the 512-byte sectors that `sim` assumes, which a file may not.
            disk = pathlib.Path(folder, "disk")
            disk.touch()
            os.truncate(disk, 512 * MIB)
            real = self.tenure_json("replay", trace, "--cache", f"{folder}/cache", "--backing",
                                    Nbdkit(self, disk).uri, *settings, "--verify", "--overwrite")
        self.assertEqual((real["requests"], real["block_reads"]), (50000, simulated["block_reads"]))
        self.assertEqual(real["verified_bytes"], real["read_bytes"])
        self.assertGreater(real["read_hit_ratio"], 0.1)
        self.assertAlmostEqual(real["read_hit_ratio"], simulated["read_hit_ratio"], delta=0.01)
        self.assertAlmostEqual(real["disk_time_share"], simulated["disk_time_share"], delta=0.02)

    def test_every_mode_verifies_at_depth_on_the_same_files(self):
        for mode in ("write-back", "write-through", "write-around"):
            with self.subTest(mode):
                result = self.through_cache(MIXED, *SMALL, "--mode", mode, "--depth", 16, "--verify")
                self.assertEqual(result["verified_bytes"], result["read_bytes"])
                self.assertGreater(result["read_hit_ratio"], 0)
                self.assertGreater(result["flash_bytes_written"], 0)
                latency = result["latency_us"]
                self.assertTrue(0 < latency["p50"] <= latency["p99"] <= latency["max"])

    def test_a_formatted_cache_keeps_its_layout_and_can_be_served_afterwards(self):
        cache = self.make_cache()
        result = self.through_cache("uniform:size=128KiB,fill=yes,requests=100", "--policy", "lru",
                                    "--warm-up", 32)
        self.assertEqual((result["requests"], result["read_hit_ratio"]), (100, 1))
        self.assertTrue(12 * MIB < result["cache_bytes"] < 16 * MIB)
        self.serve(cache, self.make_disk("other")).stop()

    def test_a_small_target_takes_a_sparse_trace_and_refuses_a_dense_one(self):
        disk = self.make_disk(size=2 * MIB)
        result = self.tenure_json("replay", "uniform:size=1TiB,requests=300,writes=50%", "--target",
                                  disk, "--verify")
        self.assertIsNone(result["read_hit_ratio"])
        dense = ("replay", "sequential:requests=1024", "--target", disk)
        self.assert_refused(dense, "touches 4 MiB", "--wrap")
        self.tenure(*dense, "--wrap")
        self.assertEqual(disk.stat().st_size, 2 * MIB)

    def test_a_file_with_data_is_written_only_on_request(self):
        disk = self.make_disk(seed=1)
        for where in (("--target", disk), ("--cache", "cache", *SMALL, "--backing", disk)):
            self.assert_refused(("replay", MIXED, *where), "holds data", "--overwrite", status=2)
            self.tenure("replay", MIXED, *where, "--reads-only", "--verify", "--overwrite")
        self.assert_refused(("replay", READS, "--cache", disk, *SMALL, "--backing", "new"),
                            "holds data", status=2)
        self.assert_same(disk.read_bytes(), noise(16 * MIB, 1))
        self.tenure("replay", MIXED, "--target", disk, "--overwrite", "--verify")
        self.assertNotEqual(disk.read_bytes(), noise(16 * MIB, 1))

    def test_an_export_is_written_only_on_request(self):
        disk = self.make_disk()
        uri = Nbdkit(self, disk).uri
        self.assert_refused(("replay", MIXED, "--target", uri), "--overwrite", status=2)
        self.tenure("replay", READS, "--target", uri, "--verify")
        self.assert_same(disk.read_bytes(), bytes(16 * MIB))
        self.tenure("replay", MIXED, "--target", uri, "--overwrite", "--verify", "--depth", 8)

    def test_a_failing_target_fails_the_replay(self):
        server = Nbdkit(self, self.make_disk())
        server.fail()
        self.assert_refused(("replay", READS, "--target", server.uri), "a read of 4096 bytes at")

    def test_a_cache_in_service_is_kept(self):
        cache, disk = self.make_cache(), self.make_disk()
        replay = ("replay", READS, "--cache", cache, "--backing", "scratch")
        daemon = self.serve(cache, disk)
        self.assert_refused((*replay, "--overwrite"), "in use")
        self.assert_refused(("replay", MIXED, "--target", disk, "--overwrite"), "in use")
        daemon.stop()
        self.assert_refused(replay, "cache of the volume disk", status=2)
        self.leave_dirty(cache, disk, data=noise(MIB, 2))
        before = cache.read_bytes()
        self.assert_refused((*replay, "--overwrite"), "only copy of 1 MiB")
        self.assert_same(cache.read_bytes(), before)

    def test_wrong_usage_names_the_cause(self):
        self.path("untimed").write_text("0 8 0 0\n")
        for options, phrase in [((), "either --target"),
                                (("--cache", "a"), "either --target"),
                                (("--cache", "a", "--backing", "a"), "same device"),
                                (("--cache", "a", "--backing", "b"), "--cache-size"),
                                (("--target", "a", "--policy", "lru"), "--policy is for"),
                                (("--target", "a", "--depth", 0), "from 1 to"),
                                (("--target", "a", "--speed", 1), "timestamps"),
                                (("--target", "a", "--warm-up", 1), "leaves none"),
                                (("--target", "untimed", "--overwrite"), "is the trace")]:
            with self.subTest(options):
                self.assert_refused(("replay", "untimed", *options), phrase, status=2)
        self.assertEqual(os.listdir(self.folder), ["untimed"])


if __name__ == "__main__":
    unittest.main()
