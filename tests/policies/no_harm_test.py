"""The disk has no more work with the default policy than without it, even under hostile loads."""

import sys
import unittest
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "bench"))
from hostile_loads import MIB, MOST_HARM, measure  # noqa: E402


class NoHarm(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.shares = measure(requests=10_000, cache=16 * MIB)

    def test_no_load_costs_more_than_the_bare_disk(self):
        for load, row in self.shares.items():
            for setting, share in row.items():
                with self.subTest(load=load, setting=setting):
                    self.assertLessEqual(share, MOST_HARM)

    def test_learns_the_loads_that_have_a_pattern(self):
        for load in ("stride of 64 KiB", "backward scan"):
            with self.subTest(load):
                self.assertLess(self.shares[load]["write-through"], 0.25)


if __name__ == "__main__":
    unittest.main()
