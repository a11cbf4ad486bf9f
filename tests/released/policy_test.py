"""On the public traces, the default policy never does worse than the release did.

A policy may give up hits to save disk time. So a case passes if it keeps the release's hits, or if
`sim` models no more disk time for it than the traces' table lists for the release. Its budget must
hold either way. The same runs guard the mean disk time, and that no case does harm.
recorded hit ratios come from

    TENURE=RELEASED-PROGRAM policy_test.py --record >hit-ratios.json
"""

import csv
import json
import os
import sys
import unittest
from pathlib import Path
from statistics import mean

from site_of_cache import BLOCK, HERE, Case

TRACES = Path(os.environ.get("TENURE_TRACES", HERE.parents[2] / "shared" / "traces")).absolute()
TABLE = TRACES / "disk-time.tsv"
HIT_SLACK = 0.03
TIME_SLACK = 0.02
MOST_HARM = 1.02
# No budget, and a third of what LRU writes. Each has the most that its mean disk time may be.
SETTINGS = {"through": 0.65, "third": 0.68}


class DefaultPolicy(Case):
    def setUp(self):
        super().setUp()
        with open(TABLE, encoding="utf-8") as table:
            self.cases = {row["trace"]: row for row in csv.DictReader(table, delimiter="\t")}

    def simulate(self, trace, setting):
        case = self.cases[trace]
        [row] = self.tenure_json(
            "sim", TRACES / trace, "--cache-size", f"{case['cache_mib']}MiB", "--wfue", "off",
            "--container-size", "256KiB",
            "--write-budget", case["third_budget"] if setting == "third" else "unlimited")
        return row

    def test_is_no_worse_than_the_release(self):
        released = json.loads((HERE / "hit-ratios.json").read_text())
        self.assertGreaterEqual(len(released), 8)
        times = {setting: [] for setting in SETTINGS}
        for trace, hit_ratios in released.items():
            for setting in SETTINGS:
                with self.subTest(trace=trace, setting=setting):
                    case, row = self.cases[trace], self.simulate(trace, setting)
                    times[setting].append(row["disk_time_share"])
                    self.assertLessEqual(row["disk_time_share"], MOST_HARM)
                    if row["read_hit_ratio"] < hit_ratios[setting] - HIT_SLACK:
                        self.assertLessEqual(
                            row["disk_time_share"],
                            float(case[f"v1_{setting}"]) + TIME_SLACK,
                            f"hits fell from {hit_ratios[setting]} to {row['read_hit_ratio']:.4f}, "
                            "and disk time does not make up for it")
                    if setting == "third":
                        self.assertLessEqual(row["flash_bytes_written"],
                                             1.05 * int(case["lru_blocks_written"]) * BLOCK / 3)
        for setting, most in SETTINGS.items():
            self.assertLessEqual(mean(times[setting]), most, setting)

    def record(self):
        print(json.dumps({trace: {setting: round(self.simulate(trace, setting)["read_hit_ratio"], 4)
                                  for setting in SETTINGS} for trace in self.cases}, indent=2))


if __name__ == "__main__":
    if not TABLE.exists():
        if "TENURE_TRACES" in os.environ:
            sys.exit(f"TENURE_TRACES is set, but there is no {TABLE}")
        print(f"skipped: there is no {TABLE}; set TENURE_TRACES")
        sys.exit(77)
    unittest.main(argv=[sys.argv[0], "DefaultPolicy.record"] if "--record" in sys.argv else None)
