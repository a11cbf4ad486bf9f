"""The default policy's promises on the reference traces, through `tenure sim`."""

import sys
import unittest
from pathlib import Path
from statistics import mean

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "bench"))
from policy_tables import TRACES, have_traces, load_cases, simulate  # noqa: E402


class Targets(unittest.TestCase):
    def test_has_the_hits_of_s3fifo_without_a_budget(self):
        outcomes = {case: simulate(case) for case in load_cases()}
        self.assertGreaterEqual(mean(o.hit_ratio for o in outcomes.values()), 0.480)
        for case, outcome in outcomes.items():
            with self.subTest(case.name):
                # Hits that save no disk time may go.
                if outcome.hit_ratio < case.lru - 0.03:
                    self.assertLessEqual(outcome.disk_time,
                                         simulate(case, policy="lru").disk_time + 0.005)
                self.assertLessEqual(outcome.written, case.lru_bytes)

    def test_has_the_hits_of_lru_on_a_third_of_its_writes(self):
        outcomes = {case: simulate(case, case.third) for case in load_cases()}
        self.assertGreaterEqual(mean(o.hit_ratio for o in outcomes.values()), 0.440)
        for case, outcome in outcomes.items():
            with self.subTest(case.name):
                self.assertLessEqual(outcome.written, 1.05 * case.third)


if __name__ == "__main__":
    if not have_traces():
        print(f"skipped: no traces in {TRACES}; set TENURE_TRACES")
        sys.exit(77)
    unittest.main()
