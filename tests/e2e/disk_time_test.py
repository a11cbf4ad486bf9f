"""Disk time as Tenure reports it, against nbdkit's log of the disk and its slowed disks."""

import json
import subprocess
import sys
import unittest

from support import KIB, MIB, SOURCE, WRITE_BACK, Case, noise, wait_until

sys.path.append(str(SOURCE / "tests/bench"))
from disk_model import Cost, nbdkit_extents

MIXED = "zipf:size=32MiB,request-size=512..32KiB,requests=1500,writes=30%"
SMALL = ("--cache-size", "4MiB", "--container-size", "256KiB")
COST = Cost(0.005, 40e6)


class DiskTime(Case):
    def nbdkit(self, *arguments):
        socket, ready = self.fresh_path("kit"), self.fresh_path("pid")
        server = subprocess.Popen(["nbdkit", "--exit-with-parent", "-U", socket, "-P", ready,
                                   *arguments])
        self.addCleanup(server.wait)
        self.addCleanup(server.kill)
        wait_until(ready.exists, "nbdkit listens")
        return f"nbd+unix:///?socket={socket}"

    def logged_replay(self, *options):
        log = self.fresh_path("requests")
        uri = self.nbdkit("-t", "1", "--filter=log", "null", "1G", f"logfile={log}")
        result = self.tenure_json("replay", MIXED, *options, uri, "--overwrite", COST.flag())
        return result, nbdkit_extents(log)

    def test_replay_counts_what_the_disk_saw(self):
        result, bare = self.logged_replay("--target")
        self.assertEqual((result["disk_requests"], result["disk_time_share"]), (1500, 1))
        for options in (("--mode", "write-through"), ("--mode", "write-back"),
                        ("--policy", "oracle")):
            with self.subTest(options):
                result, seen = self.logged_replay(*options, "--cache", "cache", *SMALL, "--backing")
                self.assertEqual(result["disk_requests"], len(seen))
                self.assertAlmostEqual(result["disk_seconds"], COST.seconds(seen))
                self.assertAlmostEqual(result["disk_time_share"],
                                       COST.seconds(seen) / COST.seconds(bare))

    def test_sim_prices_a_loop_and_its_last_write_out(self):
        def sim(lines, *options):
            self.path("trace.spc").write_text("".join(lines))
            return self.tenure_json("sim", "trace.spc", *SMALL, COST.flag(), *options)

        once = COST.latency + 4096 / COST.rate
        live, model = sim(["0,800,4096,r,0\n"] * 10, "--policy", "lru,min")
        self.assertEqual(live["disk_requests"], 1)
        self.assertAlmostEqual(live["disk_seconds"], once)
        self.assertAlmostEqual(live["disk_time_share"], 0.1)
        self.assertIsNone(model["disk_time_share"])
        [back] = sim(["0,800,4096,w,0\n"] * 10, "--policy", "lru", "--mode", "write-back")
        self.assertAlmostEqual(back["disk_seconds"], once)

    def test_a_wrong_cost_is_refused(self):
        for cost in ("auto", "8ms", "8,150MB/s", "8ms,150MB", "8ms,0MB/s", "-1ms,1MB/s", "8ms,1MB/s,"):
            with self.subTest(cost):
                self.assert_refused(("sim", MIXED, *SMALL, f"--disk-cost={cost}"),
                                    "--disk-cost: .*(8ms,150MB/s|rate from)", status=2)

    def test_status_and_metrics_agree_and_outlast_a_detach(self):
        daemon = self.serve(self.make_cache(), self.make_disk("a"), self.make_disk("b"),
                            options=[*WRITE_BACK, COST.flag()])
        self.assertIsNone(daemon.status()["disk_time_share"])
        client = daemon.connect("a")
        for seed in range(4):
            client.pwrite(noise(8 * KIB, seed), 5 * MIB + 12 * KIB)  # Clear of any landmark.
        client.shutdown()
        daemon.ask("flush")
        status, metrics = daemon.status(), daemon.metrics()
        self.assertAlmostEqual(status["disk_time_share"], 0.25)
        self.assertEqual([volume["disk_requests"] for volume in status["volumes"]], [1, 0])
        self.assertEqual(status["volumes"][0]["disk_cost"],
                         {"source": "given", "latency_seconds": COST.latency,
                          "bytes_per_second": COST.rate, "read_ahead_bytes": 0})
        self.assertRegex(self.tenure("status", "--control", daemon.control).stdout,
                         r"Disk time +75.0% saved \(modelled\)")
        daemon.ask("detach", "--volume", "a")
        for name in ("disk_requests", "disk_seconds", "bare_disk_seconds"):
            self.assertAlmostEqual(metrics[f"tenure_{name}_total"], status[name])
            self.assertAlmostEqual(metrics[f'tenure_volume_{name}_total{{volume="a"}}'], status[name])
            self.assertAlmostEqual(daemon.metrics()[f"tenure_{name}_total"], status[name])

    def test_each_volume_learns_its_own_disk_through_a_queue(self):
        seeking = self.nbdkit("-t", "1", "--filter=delay", "null", "1G", "rdelay=20ms")
        # 2 MB/s. By default the filter would give two seconds' worth free after each pause.
        by_the_byte = self.nbdkit("-t", "1", "--filter=rate", "null", "1G", "rate=16000000",
                                  "burstiness=0.05")
        daemon = self.serve(self.make_cache(), f"seeking={seeking}", f"bytes={by_the_byte}",
                            options=["--mode", "pass-through"])
        self.assertEqual(daemon.status()["volumes"][0]["disk_cost"]["source"], "assumed")

        def learns(index, name, requests, is_right):
            """A busy machine makes a disk look slower, but the daemon goes on learning."""
            self.tenure("replay", f"uniform:size=1GiB,request-size=4KiB..60KiB,requests={requests}",
                        "--target", daemon.uri.replace("///", f"///{name}"), "--depth", 32)
            cost = daemon.status()["volumes"][index]["disk_cost"]
            print(name, json.dumps(cost))
            return cost["source"] == "learned" and is_right(cost["latency_seconds"], cost["bytes_per_second"])

        # A request spends 0.6 s in the queue.
        wait_until(lambda: learns(0, "seeking", 90, lambda latency, _: 0.01 < latency < 0.1),
                   "it has learned the latency")
        wait_until(lambda: learns(1, "bytes", 340, lambda latency, rate: latency < 0.008 and 1e6 < rate < 4e6),
                   "it has learned the rate")
        self.assertGreater(daemon.status()["volumes"][0]["disk_cost"]["latency_seconds"], 0.01)


if __name__ == "__main__":
    unittest.main()
