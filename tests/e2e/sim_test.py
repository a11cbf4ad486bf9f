"""tenure sim: its figures, its outputs and its refusals."""

import csv
import gzip
import io
import os
import pty
import re
import subprocess
import unittest
import xml.etree.ElementTree

from support import MIB, TENURE, Case

ZIPF = "zipf:size=64MiB,requests=30000,writes=20%"
SMALL = ("--container-size", "256KiB")


class SimTest(Case):
    def sim(self, trace, *options, size="8MiB"):
        return self.tenure_json("sim", trace, "--cache-size", size, *SMALL, *options)

    def test_a_loop_that_fits_misses_only_at_first(self):
        [row] = self.sim("sequential:size=1MiB,request-size=16KiB,requests=256", "--policy", "lru")
        self.assertEqual((row["policy"], row["cache_bytes"], row["requests"], row["block_reads"]),
                         ("lru", 8 * MIB, 256, 1024))
        self.assertEqual(row["read_hit_ratio"], 0.75)
        self.assertEqual(row["erasures"], 0)
        self.assertEqual(row["flash_bytes_by_cause"]["fill"], MIB)
        self.assertEqual(row["fue"], 3 * MIB / row["flash_bytes_written"])

    def test_a_sweep_has_every_case_whatever_the_jobs(self):
        options = ("--policy", "tenure,lru", "--write-budget", "unlimited,10%")
        rows = self.sim(ZIPF, *options, size="8MiB,16MiB")
        self.assertEqual([(row["cache_bytes"] // MIB, row["policy"], row["write_budget"])
                          for row in rows],
                         [(size, policy, budget) for size in (8, 16) for policy in ("tenure", "lru")
                          for budget in ("unlimited", "10%")])
        self.assertEqual(rows, self.sim(ZIPF, *options, "--jobs", 1, size="8MiB,16MiB"))
        self.assertLess(rows[3]["flash_bytes_written"], rows[2]["flash_bytes_written"] / 2)
        self.assertIsNotNone(rows[0]["wfue"])

    def test_a_model_says_that_it_has_no_shards(self):
        arguments = ("sim", ZIPF, "--cache-size", "16MiB", *SMALL, "--policy", "unit-lru,oracle",
                     "--wfue", "off", "--json")
        divided = self.tenure(*arguments, "--shards", 4)
        self.assertIn("oracle has no shards", divided.stderr)
        self.assertEqual(divided.stdout, self.tenure(*arguments).stdout)

    def test_a_share_is_of_the_working_set(self):
        [row] = self.sim("sequential:size=64MiB,request-size=1MiB,requests=40", size="25%")
        self.assertEqual(row["cache_bytes"], 10 * MIB)

    def test_csv_has_the_figures_of_json(self):
        [row] = self.sim(ZIPF)
        text = self.tenure("sim", ZIPF, "--cache-size", "8MiB", *SMALL, "--csv").stdout
        [record] = csv.DictReader(io.StringIO(text))
        self.assertEqual(float(record["read_hit_ratio"]), row["read_hit_ratio"])
        self.assertEqual(int(record["flash_bytes_by_cause.fill"]),
                         row["flash_bytes_by_cause"]["fill"])
        self.assertEqual(record["flash_bytes_by_cause.drive_gc"], "")

    def test_a_compressed_trace_without_times_comes_through_a_pipe(self):
        packed = gzip.compress(b"0 8 0 0\n8 8 0 1\n0 16 0 2\n").decode("latin-1")
        done = self.tenure("sim", "-", "--cache-size", "8MiB", *SMALL, "--policy", "lru", "--csv",
                           input=packed, encoding="latin-1")
        [record] = csv.DictReader(io.StringIO(done.stdout))
        self.assertEqual((record["read_hit_ratio"], record["epbpd"]), ("0.5", ""))

    def test_every_command_says_what_it_understood(self):
        self.path("log").write_text("0\t0.5\t0.1\t0\tRead\t8\t16\n1\t2.5\t0.1\t0\tWrite\t64\t2\n")
        understood = {"format": "diskmon", "columns": "-,time_s,-,device,op,sector,sectors",
                      "offset_unit_bytes": 512, "size_unit_bytes": 512, "time_unit_seconds": 1,
                      "seconds": 2, "requests": 2, "reads": 1, "writes": 1, "discards": 0,
                      "block_reads": 2, "block_writes": 1, "read_bytes": 8192, "written_bytes": 1024,
                      "largest_request_bytes": 8192, "devices": 1, "address_space_bytes": 36864}
        for command, part in (
                (("sim", "log", "--cache-size", "8MiB", *SMALL), lambda rows: rows[0]["trace"]),
                (("replay", "log", "--target", "disk", "--overwrite"), lambda json: json["trace"]),
                (("plan", "log"), lambda json: json["traces"][0]),
                (("plan", "damage", "log", "--cache-size", "8KiB"), lambda json: json["traces"][0])):
            with self.subTest(command):
                self.assertEqual(part(self.tenure_json(*command)), understood)
                self.assertRegex(self.tenure(*command).stdout,
                                 r"^log: diskmon, 2 requests .*\n.*\n.*offsets in 512-byte sectors.*"
                                 r"times in s\n.*8 KiB read, 1 KiB written")

    def test_only_a_terminal_gets_a_progress_bar(self):
        arguments = ("sim", ZIPF, "--cache-size", "8MiB", *SMALL)
        self.assertEqual(self.tenure(*arguments).stderr, "")
        screen, terminal = pty.openpty()
        self.addCleanup(os.close, screen)
        self.addCleanup(os.close, terminal)
        subprocess.run([TENURE, *arguments], stdout=subprocess.DEVNULL, stderr=terminal, check=True)
        self.assertIn(b"Simulating [", os.read(screen, 4096))

    def test_the_report_stands_alone_and_keeps_names_as_text(self):
        trace = self.path("<img src=x>&.spc")
        trace.write_text("".join(f"0,{i % 500 * 8},4096,r,{i}\n" for i in range(3000)))
        self.sim(trace, "--policy", "tenure,lru", "--report", "report.html", size="4MiB,8MiB")
        page = self.path("report.html").read_text()
        self.assertIn("Buy an SSD with at least 4 MiB", page)
        self.assertRegex(page, r"it saves [\d.]+% of the disk&#39;s time \(modelled\)")
        self.assertIn("offline bound</text>", page)
        self.assertNotRegex(page, r"<img|<script|<link|href=|url\(|\bnan\b|\binf\b")
        charts = re.findall(r"<svg.*?</svg>", page, re.DOTALL)
        self.assertEqual(len(charts), 10)
        self.sim(trace, "--report", "chart.svg")
        self.assertIn("Disk time saved (modelled)", self.path("chart.svg").read_text())
        for chart in (*charts, self.path("chart.svg").read_text()):
            self.assertTrue(xml.etree.ElementTree.fromstring(chart).tag.endswith("svg"))

    def test_wrong_usage_names_the_cause(self):
        self.path("untimed").write_text("0 8 0 0\n")
        for options, phrase in [(("--policy", "lur"), "lru"),
                                (("--policy-param", "tenure.gruoping=off"), "tenure.grouping"),
                                (("--policy", "lru", "--policy-param", "tenure.grouping=off"),
                                 "none of the policies"),
                                (("--cache-size", "64KiB"), "--cache-size 64 KiB"),
                                (("--cache-size", "0%"), "above 0%"),
                                (("--write-budget", "1dwpd"), "timestamps"),
                                (("--format", "mrs"), "msr"),
                                (("--report", "untimed"), "the trace itself"),
                                (("--json", "--csv"), "not both")]:
            with self.subTest(options):
                self.assert_refused(("sim", "untimed", "--cache-size", "64MiB", *options), phrase,
                                    status=2)
        self.assert_refused(("sim", "missing", "--cache-size", "64MiB"), "missing: No such file")


if __name__ == "__main__":
    unittest.main()
