"""No command, flag, setting, JSON field or metric of a release may go missing.

`survey` uses the program and lists every name that it meets. names.txt is that list for the release:

    TENURE=RELEASED-PROGRAM names_test.py --record >names.txt

Add lines for a new release, and never take one out. tests/daemon checks the names that only an NVMe
drive or an hour of running brings out.
"""

import re
import sys
import tomllib
import unittest

from site_of_cache import BLOCK, HERE, MIB, WRITE_BACK, Case
from support import Daemon, Nbdkit, write_at

LIVE_POLICIES = ["tenure", "dare", "pannier", "ripq", "hgreedy", "fifo", "lru"]
MODELS = ["unit-lru", "unit-fifo", "unit-random", "unit-arc", "unit-s3fifo", "min", "min+", "oracle"]
MODES = ["write-through", "write-around", "pass-through", "write-back"]
WORKLOAD = "zipf:size=8MiB,requests=2000,writes=20%"
SMALL_CACHE = ["--cache-size", "2MiB", "--container-size", "64KiB"]
ENUMERATED_LABELS = {"mode", "state", "op", "kind", "cause", "reason"}
AFTER_AN_HOUR = {"json status .projected_life.basis", "json status .projected_life.seconds",
                 "label tenure_projected_life_seconds basis",
                 "metric tenure_projected_life_seconds gauge"}


def fields(value, path=""):
    """The path of every field, such as .volumes[].name."""
    if isinstance(value, dict):
        for key, member in value.items():
            yield f"{path}.{key}"
            yield from fields(member, f"{path}.{key}")
    elif isinstance(value, list):
        for member in value:
            yield from fields(member, f"{path}[]")


class Names(Case):
    def survey(self):
        self.names = set()
        self.survey_help()
        self.survey_offline_commands()
        self.survey_settings_and_policies()
        self.survey_operations()
        return self.names

    def note_json(self, kind, *arguments, status=0):
        document = self.tenure_json(*kind.split(), *arguments, status=status)
        self.names.update(f"json {kind} {path}" for path in fields(document))

    def note_metrics(self, daemon):
        for line in daemon.metrics_text().splitlines():
            if line.startswith("# TYPE "):
                self.names.add(f"metric {line.removeprefix('# TYPE ')}")
            elif not line.startswith("#"):
                for label, value in re.findall(r'(\w+)="([^"]*)"', line):
                    known = f"={value}" if label in ENUMERATED_LABELS else ""
                    self.names.add(f"label {line.split('{')[0]} {label}{known}")

    def survey_help(self, *command):
        text = self.tenure(*command, "--help").stdout
        name = " ".join(["tenure", *command])
        self.names.add(f"command {name}")
        for flags in re.findall(r"^  (-\S+)", text, re.MULTILINE):
            self.names.update(f"flag {name} {flag}" for flag in flags.split(","))
        listing = text.partition("\nSubcommands:\n")[2].partition("\n\n")[0]
        for subcommand in re.findall(r"^  (\w\S*)", listing, re.MULTILINE):
            self.survey_help(*command, subcommand)

    def survey_offline_commands(self):
        self.note_json("sim", WORKLOAD, *SMALL_CACHE, "--policy", ",".join(LIVE_POLICIES + MODELS),
                       "--model-ssd", "--wfue", "on")
        for setting in ("oracle.r1=on", "oracle.trim=on", "oracle.cfr=on", "oracle.sort=on",
                        "oracle.buffer=2", "oracle.hits=1", "min+.hits=1"):
            self.tenure("sim", WORKLOAD, *SMALL_CACHE, "--policy", setting.split(".")[0],
                        "--policy-param", setting)
            self.names.add(f"parameter {setting.split('=')[0]}")
        self.note_json("replay", WORKLOAD, *SMALL_CACHE, "--cache", "ssd", "--backing", "hdd",
                       "--verify", "--depth", "8")
        self.path("table.csv").write_text("file,east,west\n0,0.9,0.05\n2,0.5,0.6\n")
        self.note_json("plan", "--probabilities", "table.csv", "--list", "--capacity", "8MiB",
                       "--output", "plans")
        self.note_json("plan", "zipf:objects=900,requests=900")
        self.note_json("plan damage", "zipf:objects=90,requests=900", "--cache-size", "10%")
        for source in (["--files", "20", "--capacity-files", "10"], ["poisson:objects=20,requests=900"]):
            self.note_json("plan retention", *source, "--delta", "0.5", "--requests", "900")
        self.note_json("plan tiers", "poisson:objects=90,requests=900", "--dram", "9%", "--nvm", "40%")

    def survey_settings_and_policies(self):
        """The daemon refuses a key that it does not know."""
        text = (HERE / "every-key.toml").read_text()
        self.path("every-key.toml").write_text(text)
        self.make_cache()
        self.make_disk()
        for policy in LIVE_POLICIES:
            daemon = Daemon(self, ["--config", self.path("every-key.toml"), "--policy", policy])
            daemon.await_notice("READY=1")
            client = daemon.connect()
            client.pwrite(bytes(64 * BLOCK), 0)
            client.flush()
            self.note_json("status", "--control", daemon.control)
            self.note_metrics(daemon)
            daemon.stop()
        self.names.update(f"key {path[1:]}" for path in fields(tomllib.loads(text)))

    def survey_operations(self):
        cache, other = self.make_cache("second"), self.make_disk("other")
        disk = Nbdkit(self, self.make_disk("remote"), fails="error-pwrite")
        daemon = self.serve(cache, f"a={disk.uri}", f"b={other}", options=WRITE_BACK)
        running = ["--control", daemon.control]
        for mode in MODES:
            self.note_json("set", *running, "--mode", mode, "--write-budget", "unlimited")
        marks = [b"clean one" * 456, b"dirty one" * 456]
        client = daemon.connect("a")
        client.pwrite(marks[0][:BLOCK], 0)
        client.pwrite(b"stale one" * 4096, MIB)
        self.note_json("flush", *running)
        client.pwrite(marks[1][:BLOCK], 2 * MIB)
        client.flush()
        disk.fail()
        self.note_json("flush", *running, status=1)
        self.note_json("detach", *running, "--volume", "a", status=1)
        disk.mend()
        self.note_json("detach", *running, "--volume", "b")
        # The failed write may have been retried since.
        client = daemon.connect("a")
        client.pwrite(marks[1][:BLOCK], 3 * MIB)
        client.flush()
        daemon.stop()

        write_at(self.path("remote"), MIB, bytes(9 * BLOCK))
        for mark in marks:
            for found in re.finditer(re.escape(mark[:BLOCK]), cache.read_bytes()):
                write_at(cache, found.start(), bytes(BLOCK))
        self.note_json("check", "--cache", cache, "--backing", disk.uri, status=1)
        self.note_json("detach", "--force", "--backing", disk.uri)

    def test_every_released_name_is_still_there(self):
        released = set((HERE / "names.txt").read_text().splitlines())
        self.assertGreater(len(released), 500)
        self.assertEqual(sorted(released - AFTER_AN_HOUR - self.survey()), [])

    def record(self):
        print(*sorted(self.survey()), sep="\n")


if __name__ == "__main__":
    unittest.main(argv=[sys.argv[0], "Names.record"] if "--record" in sys.argv else None)
