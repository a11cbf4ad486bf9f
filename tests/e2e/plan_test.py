"""`tenure plan`, its models, and a plan's way into the daemon."""

import json
import time
import unittest

from support import MIB, Case, noise, wait_until

TABLE = "file,east,west\n0,0.9,0.05\n2,0.5,0.6\n5,0.02,0.8\n7,0.01,0\n"


def by(rows, key):
    return {row[key]: row for row in rows}


def extents_of(plan, node):
    return [(extent["offset"] // MIB, extent["retention_seconds"])
            for extent in by(plan["nodes"], "name")[node]["extents"]]


class Plans(Case):
    def setUp(self):
        super().setUp()
        self.path("table.csv").write_text(TABLE)

    def plan(self, *options):
        return self.tenure_json("plan", "--probabilities", "table.csv", *options)

    def test_linear_cost_keeps_a_file_for_the_whole_frame_or_not_at_all(self):
        plan = self.plan()
        self.assertEqual(extents_of(plan, "east"), [(0, 86400), (2, 86400)])
        self.assertEqual(extents_of(plan, "west"), [(5, 86400), (2, 86400)])
        strategies = by(plan["strategies"], "strategy")
        self.assertAlmostEqual(strategies["plan"]["cost"], 0.4 + 0.05 + 0.02 + 0.01)
        self.assertAlmostEqual(strategies["retention-unaware"]["cost"], 0.7)

    def test_convex_cost_and_a_capacity_for_each_node(self):
        plan = self.plan("--storage-cost", "quadratic", "--unicast", "--storage-weight", "0.05",
                         "--slot", "1min", "--capacity", "1MiB,8MiB")
        self.assertEqual(extents_of(plan, "east"), [(0, 9 * 60)])
        self.assertEqual(extents_of(plan, "west"), [(5, 8 * 60), (2, 6 * 60)])

    def test_a_table_as_a_spreadsheet_saves_it_gives_the_same_plan(self):
        expected = self.plan()
        saved = "Demand\n\n" + TABLE.replace(",", ";").replace(".", ",").replace("file", "FILE")
        for encoding in ("utf-8-sig", "utf-16"):
            self.path("table.csv").write_bytes(saved.replace("\n", "\r\n").encode(encoding))
            self.assertEqual(self.plan(), expected)

    def test_named_files_can_be_listed_but_not_preloaded(self):
        self.path("table.csv").write_text('file,node,probability\n"film, part 1",Zürich,40%\n')
        self.assertEqual(self.plan("--list")["placements"], [
            {"node": "Zürich", "file": "film, part 1", "probability": 0.4, "retention_slots": 24}])
        self.assert_refused(["plan", "--probabilities", "table.csv", "--output", "plans"], "offset")

    def test_output_stays_in_its_folder_and_replaces_only_plans(self):
        self.path("table.csv").write_text("file,../up,b\n0,1,1\n")
        for _ in range(2):
            self.plan("--output", "plans")
        self.assertEqual(sorted(path.name for path in self.path("plans").iterdir()),
                         ["_._up.json", "b.json"])
        self.path("plans/b.json").write_text("my notes")
        self.assert_refused(["plan", "--probabilities", "table.csv", "--output", "plans"], "b.json")
        self.assertEqual(self.path("plans/b.json").read_text(), "my notes")

    def test_wrong_usage(self):
        self.assert_refused(["plan"], "--probabilities", status=2)
        for options, phrase in ((["--capacity-files", "1,2,3"], "3 capacities for 2 nodes"),
                                (["--capacity", "100"], "less than one extent"),
                                (["--storage-cost", "0,-1"], "--storage-cost"),
                                (["--slots", "0"], "--slots"),
                                (["--slot", "1y"], "ten years"),
                                (["--extent-size", "1000"], "multiple of 4KiB")):
            self.assert_refused(["plan", "--probabilities", "table.csv", *options], phrase, status=2)


class Preloading(Case):
    def serve_plan(self, plan):
        self.contents = noise(64 * MIB, 1)
        daemon = self.serve(self.make_cache(size="12MiB"), self.make_disk(size=64 * MIB, seed=1),
                            options=["--preload", plan])
        wait_until(lambda: not daemon.status()["preload"]["running"], "the plan is loaded")
        return daemon, daemon.connect()

    def hit_share(self, daemon, client, extent):
        return daemon.hit_share(client, extent * MIB, self.contents[extent * MIB:][:MIB])

    def scan(self, client):
        """Prefetches, which wait for a slow SSD, where a read would go uncached."""
        for offset in range(16 * MIB, 64 * MIB, MIB // 8):
            client.cache(MIB // 8, offset)

    def test_a_plan_from_traces_is_loaded_and_outlasts_a_scan(self):
        for node, hot in (("east", 3), ("west", 9)):
            rows = [f"{hour * 3600},read,{hot * MIB},4096" for hour in range(25)]
            rows.insert(1, f"1,read,{12 * MIB},4096")
            self.path(f"{node}.csv").write_text("\n".join(["time_s,op,offset_bytes,size_bytes", *rows]))
        self.tenure("plan", "east.csv", "west.csv", "--output", "plans")
        plan = self.path("plans/west.json")
        self.assertEqual(extents_of(json.loads(plan.read_text()), "west"), [(9, 86400)])

        daemon, client = self.serve_plan(plan)
        self.assertEqual(self.hit_share(daemon, client, 3), 0)
        self.scan(client)
        self.assertEqual(self.hit_share(daemon, client, 9), 1)
        self.assertEqual(self.hit_share(daemon, client, 3), 0)

    def test_an_extent_can_go_once_its_retention_has_ended(self):
        self.path("table.csv").write_text("file,east\n3,1\n")
        self.tenure("plan", "--probabilities", "table.csv", "--slots", "1", "--slot", "1s",
                    "--output", "plans")
        daemon, client = self.serve_plan(self.path("plans/east.json"))
        self.assertEqual(daemon.status()["preload"]["loaded_bytes"], MIB)
        time.sleep(2)
        self.scan(client)
        self.assertEqual(self.hit_share(daemon, client, 3), 0)


class Models(Case):
    def test_dare_has_fifs_misses_with_less_damage(self):
        study = self.tenure_json("plan", "damage", "zipf:objects=1000,requests=10000",
                                 "--cache-size", "10%", "--damage", "0.5,0,2")
        rows = by(study["results"], "policy")
        self.assertEqual(list(rows), ["dare", "fif", "dare*", "fif*", "lru", "fifo", "random"])
        for ours, classic in (("dare", "fif"), ("dare*", "fif*")):
            self.assertEqual(rows[ours]["misses"], rows[classic]["misses"])
            self.assertLess(rows[ours]["damage"], rows[classic]["damage"])
        self.assertLess(rows["dare*"]["writes"], rows["dare"]["writes"])

    def test_damage_falls_as_the_miss_target_rises(self):
        for source in (["--files", "100"], ["poisson:objects=100,requests=5000"]):
            study = self.tenure_json("plan", "retention", *source, "--requests", "20000",
                                     "--delta", "0.2,50%,0.8")
            damage = [point["damage"] for point in study["curve"]]
            self.assertEqual(damage, sorted(damage, reverse=True))
            self.assertEqual(len(study["simulated"]), 6)
            for run in study["simulated"]:
                self.assertAlmostEqual(run["miss_ratio"], run["delta"], delta=0.02)

    def test_two_tiers_lie_between_dram_and_nvm(self):
        costs = by(self.tenure_json(
            "plan", "tiers", "poisson:objects=500,requests=9000,request-size=4KiB..1MiB,rate=0.01",
            "--dram", "5%", "--nvm", "50%", "--write-exponent", "1")["costs"], "policy")
        for figure, order in (("access_seconds", 1), ("watts", -1), ("cost_over_dram", -1)):
            values = [costs[policy][figure] for policy in ("dram-only", "online", "nvm-only")[::order]]
            self.assertEqual(values, sorted(values), figure)

    def test_tables_say_that_they_are_modelled(self):
        for arguments in (["zipf:objects=900,requests=900"],
                          ["damage", "zipf:objects=9,requests=90", "--cache-size", "8KiB"],
                          ["retention", "--files", "9", "--delta", "0.5", "--requests", "0"],
                          ["tiers", "zipf:objects=9,requests=90", "--dram", "9%", "--nvm", "9%"]):
            self.assertIn("modelled", self.tenure("plan", *arguments).stdout)

    def test_wrong_usage(self):
        self.assert_refused(["plan", "damage", "zipf:"], "tenure plan damage: --cache-size", status=2)
        self.assert_refused(["plan", "retention", "--files", "9", "--delta", "0"], "--delta", status=2)
        self.assert_refused(["plan", "--json", "retention", "--files", "9"], "before", status=2)


if __name__ == "__main__":
    unittest.main()
