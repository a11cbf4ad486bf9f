"""The offline models of `tenure sim`, and `oracle` on real files."""

import csv
import os
import pathlib
import statistics
import unittest

from support import MIB, SOURCE, Case

TRACES = pathlib.Path(os.environ.get("TENURE_TRACES", SOURCE.parent / "shared" / "traces"))
TRACE_ARGUMENTS = {
    "cloudphysics": [TRACES / "cloudphysics_sample.vscsi"],
    "P2": [TRACES / "arc_P2.lis.zst"],
    "P3": [TRACES / "arc_P3.lis.zst"],
    "OLTP": [TRACES / "arc_OLTP.lis.zst", "--sector-size", "4096"],
    "flashsim": [TRACES / "flashsim.disksim.zst"],
}
TOLERANCES = {"unit-lru": 0.001, "unit-fifo": 0.001, "unit-arc": 0.01, "unit-s3fifo": 0.01,
              "min": 0.001, "min+": 0.001}
WORKLOAD = "zipf:size=32MiB,requests=20000,writes=20%,request-size=512..32KiB"
SMALL_CACHE = ("--cache-size", "4MiB", "--container-size", "64KiB")


def host_bytes(row):
    return row["flash_bytes_by_cause"]["fill"] + row["flash_bytes_by_cause"]["client_write"]


class PublicTraces(Case):
    @unittest.skipUnless((TRACES / "reference.tsv").exists(), f"no public traces in {TRACES}")
    def test_the_ten_cases(self):
        with open(TRACES / "reference.tsv", encoding="utf-8") as table:
            reference = {(row["trace"], int(row["cache_mib"]), row["policy"]): row
                         for row in csv.DictReader(table, delimiter="\t")}
        savings = []
        for trace, arguments in TRACE_ARGUMENTS.items():
            sizes = sorted({size for name, size, _ in reference if name == trace})
            results = self.tenure_json(
                "sim", *arguments, "--cache-size", ",".join(f"{size}MiB" for size in sizes),
                "--container-size", "256KiB", "--policy", ",".join([*TOLERANCES, "oracle"]))
            for size in sizes:
                rows = {row["policy"]: row for row in results if row["cache_bytes"] == size * MIB}
                for policy, tolerance in TOLERANCES.items():
                    with self.subTest(trace=trace, size=size, policy=policy):
                        expected = reference[trace, size, policy.removeprefix("unit-")]
                        self.assertAlmostEqual(rows[policy]["read_hit_ratio"],
                                               float(expected["read_hit_ratio"]), delta=tolerance)
                        self.assertAlmostEqual(
                            host_bytes(rows[policy]) / 4096 / int(expected["blocks_written"]), 1,
                            delta=0.02)
                self.assertEqual(rows["oracle"]["block_read_hits"], rows["min"]["block_read_hits"])
                savings.append(1 - rows["oracle"]["erasures"] / rows["min"]["erasures"])
        self.assertEqual(len(savings), 10)
        self.assertGreaterEqual(statistics.mean(savings), 0.5)


class Models(Case):
    def sim(self, *arguments):
        return self.tenure_json("sim", WORKLOAD, *SMALL_CACHE, *arguments)

    def test_flash_writes_include_the_drives_collection(self):
        for row in self.sim("--policy", "unit-lru,unit-random,min,min+"):
            copied = row["flash_bytes_by_cause"]["drive_gc"]
            self.assertGreater(copied, 0)
            self.assertEqual(row["flash_bytes_written"], host_bytes(row) + copied)

    def test_spare_space_and_trim_lower_the_drives_collection(self):
        def copied(*options):
            return self.sim("--policy", "min+", *options)[0]["flash_bytes_by_cause"]["drive_gc"]

        self.assertLess(copied("--over-provisioning", "28%"), copied())
        self.assertLess(copied(), copied("--no-trim"))

    def test_the_engine_runs_on_the_modelled_drive(self):
        [plain] = self.sim("--policy", "lru")
        [trimmed] = self.sim("--policy", "lru", "--model-ssd")
        [untrimmed] = self.sim("--policy", "lru", "--model-ssd", "--no-trim")
        self.assertIsNone(plain["flash_bytes_by_cause"]["drive_gc"])
        self.assertEqual(trimmed["block_read_hits"], plain["block_read_hits"])
        self.assertLess(trimmed["figures"]["drive_write_amplification"],
                        untrimmed["figures"]["drive_write_amplification"])

    def test_each_switch_of_the_oracle_keeps_the_hits(self):
        best, oracle = self.sim("--policy", "min,oracle")
        for setting in ("r1=off", "trim=off", "cfr=off", "sort=off", "buffer=1"):
            [row] = self.sim("--policy", "oracle", "--policy-param", f"oracle.{setting}")
            self.assertEqual(row["block_read_hits"], best["block_read_hits"], setting)
            self.assertNotEqual(row["flash_bytes_by_cause"], oracle["flash_bytes_by_cause"], setting)

    def test_bad_parameters_are_refused(self):
        command = ["sim", WORKLOAD, *SMALL_CACHE, "--policy", "oracle", "--policy-param"]
        self.assert_refused([*command, "oracle.cfg=off"], "oracle.cfr", status=2)
        self.assert_refused([*command, "oracle.buffer=999"], "from 1 to 68", status=2)

    def test_the_oracle_on_real_files_does_what_sim_predicts(self):
        [predicted] = self.sim("--policy", "oracle")
        command = ["replay", WORKLOAD, "--cache", "cache", "--backing", "disk", "--policy", "oracle"]
        measured = self.tenure_json(*command, *SMALL_CACHE, "--verify", "--depth", "8")
        for figure in ("read_hit_ratio", "flash_bytes_written", "erasures"):
            self.assertEqual(measured[figure], predicted[figure], figure)
        self.tenure("check", "--cache", "cache")
        self.assert_refused([*command, "--mode", "write-back"], "write-through", status=2)


if __name__ == "__main__":
    unittest.main()
