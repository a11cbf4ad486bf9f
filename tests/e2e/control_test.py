"""Operating a daemon: start and stop, the control socket, metrics and preloading."""

import json
import re
import signal
import socket
import stat
import subprocess
import unittest
import urllib.error

import nbd

from support import (
    BLOCK,
    HTTP,
    MIB,
    PATIENCE,
    SOURCE,
    WRITE_BACK,
    Case,
    Daemon,
    Nbdkit,
    noise,
    read_at,
    wait_until,
)


class Running(Case):
    def setUp(self):
        super().setUp()
        self.cache, self.disk = self.make_cache(), self.make_disk(seed=1)
        self.contents = self.disk.read_bytes()

    def write_plan(self, *extents):
        extents = [{"retention_seconds": 3600, **extent} for extent in extents]
        plan = {"format": "tenure-plan", "version": 1, "nodes": [{"name": "a", "extents": extents}]}
        self.path("plan.json").write_text(json.dumps(plan))
        return self.path("plan.json")


class Lifecycle(Running):
    def test_a_clean_stop_restarts_warm(self):
        for how in (signal.SIGTERM, signal.SIGINT):
            daemon = self.serve(self.cache, self.disk)
            self.assertTrue(daemon.status()["recovery"]["clean_stop"])
            client = daemon.connect()
            if how == signal.SIGTERM:
                client.cache(2 * MIB, 0)
            self.assertEqual(daemon.hit_share(client, 0, self.contents[: 2 * MIB]), 1)
            daemon.stop(how=how)
            daemon.await_notice("STOPPING=1")
            self.assertEqual(list(self.folder.glob("*.sock")), [])

    def test_sockets_are_owner_only_and_stale_ones_are_replaced(self):
        self.serve(self.cache, self.disk).kill()
        daemon = self.serve(self.cache, self.disk, umask=0)
        for name in ("nbd.sock", "control.sock"):
            self.assertEqual(stat.S_IMODE(self.path(name).stat().st_mode), 0o600)
        daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: "SIGHUP" in daemon.log(), "the signal is seen")
        self.assertFalse(daemon.status()["recovery"]["clean_stop"])

    def test_the_watchdog_is_fed(self):
        daemon = self.serve(self.cache, self.disk, env={"WATCHDOG_USEC": "100000"})
        for _ in range(2):
            self.assertIn("STATUS=write-through", daemon.await_notice("WATCHDOG=1"))

    def test_flags_override_the_file_and_every_command_reads_it(self):
        config = self.path("t.toml")
        config.write_text(
            'cache = "cache"\nbacking = "vol=disk"\ncontrol = "control.sock"\n'
            'mode = "write-around"\nwrite_budget = "2dwpd"\n',
            encoding="utf-16",
        )
        daemon = Daemon(self, ["--config", config, *WRITE_BACK])
        daemon.await_notice("READY=1")
        status = self.tenure_json("status", "--config", config)
        self.assertEqual(
            (status["mode"], status["write_budget"], status["volumes"][0]["name"]),
            ("write-back", "2dwpd", "vol"),
        )
        self.tenure("flush", "--config", config)
        daemon.stop()
        self.tenure("flush", "--config", config)
        self.assertTrue(self.tenure_json("check", "--config", config)["volumes"][0]["compared"])

    def test_preloading(self):
        plan = self.write_plan(
            {"offset": MIB, "length": MIB}, {"offset": 15 * MIB, "length": 9 * MIB}
        )
        daemon = self.serve(self.cache, self.disk, options=["--preload", plan], policy=None)
        wait_until(lambda: not daemon.status()["preload"]["running"], "the plan is loaded")
        self.assertEqual(daemon.status()["preload"]["loaded_bytes"], 2 * MIB)
        for offset in (MIB, 15 * MIB):
            self.assertEqual(
                daemon.hit_share(daemon.connect(), offset, self.contents[offset:][:MIB]), 1
            )

    def test_preloading_waits_for_the_budget_but_a_stop_does_not_wait_for_it(self):
        plan = self.write_plan({"offset": 0, "length": 8 * MIB})
        daemon = self.serve(
            self.cache, self.disk, options=["--preload", plan, "--write-budget", "1B/s"]
        )
        self.assertTrue(daemon.status()["preload"]["running"])
        daemon.stop()

    def test_a_plan_for_other_disks_is_refused(self):
        plan = self.write_plan({"volume": 1, "offset": 0, "length": MIB})
        self.assert_refused(
            ["serve", "--cache", self.cache, "--backing", self.disk, "--preload", plan],
            "disk number 2",
        )


class Commands(Running):
    def test_set_and_flush(self):
        daemon = self.serve(self.cache, self.disk)
        daemon.ask("set", "--mode", "write-back")
        daemon.connect().pwrite(noise(MIB, 2), MIB, nbd.CMD_FLAG_FUA)
        daemon.ask("set", "--write-budget", "20MiB/s")
        status = daemon.status()
        self.assertEqual((status["write_budget"], status["dirty_bytes"]), ("20MiB/s", MIB))
        self.assertRegex(self.tenure("status", "--control", daemon.control).stdout, r"Dirty +1 MiB")
        self.assert_same(self.disk.read_bytes(), self.contents)
        self.assertEqual(
            daemon.ask("flush"), {"written_bytes": MIB, "dirty_bytes": 0, "failed": []}
        )
        self.assert_same(read_at(self.disk, MIB, MIB), noise(MIB, 2))

    def test_flush_shows_progress(self):
        disk = Nbdkit(self, self.disk, write_delay="700ms")
        daemon = self.serve(self.cache, disk.uri, options=WRITE_BACK)
        daemon.connect().pwrite(bytes(BLOCK), 0)
        done = self.tenure("flush", "--control", daemon.control)
        self.assertRegex(done.stderr, r"Writing dirty data: .* of 4 KiB")
        self.assertIn("nothing is dirty", done.stdout)

    def test_flush_ends_under_constant_writes(self):
        daemon = self.serve(self.cache, self.disk, options=WRITE_BACK)
        daemon.connect().pwrite(noise(MIB, 2), 0)
        writer = subprocess.Popen(
            [
                "fio",
                "--name=load",
                "--thread",
                "--ioengine=nbd",
                f"--uri={daemon.uri}",
                "--rw=randwrite",
                "--offset=1m",
                "--size=15m",
                "--iodepth=8",
                "--time_based",
                "--runtime=600",
            ],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        self.addCleanup(writer.wait)
        self.addCleanup(writer.kill)
        wait_until(lambda: daemon.status()["writes"] > 100, "fio writes")
        daemon.ask("flush")
        self.assertIsNone(writer.poll())
        self.assert_same(read_at(self.disk, 0, MIB), noise(MIB, 2))
        daemon.stop()

    def test_detaching_one_volume_and_then_the_last(self):
        other = self.make_disk("other")
        daemon = self.serve(self.cache, self.disk, other, options=WRITE_BACK)
        first, second = daemon.connect("disk"), daemon.connect("other")
        first.pwrite(noise(MIB, 2), 0)
        second.pwrite(noise(MIB, 3), 0)
        self.assertIn(
            "the volumes are disk, other", daemon.ask("detach", "--volume", "x", status=1)["error"]
        )

        self.assertEqual(daemon.ask("detach", "--volume", "disk")["remaining_volumes"], 1)
        self.assert_same(read_at(self.disk, 0, MIB), noise(MIB, 2))
        self.tenure("format", "--cache", self.disk)  # Which shows that the daemon has let it go.
        self.assertRaises(nbd.Error, first.pread, BLOCK, 0)
        self.assert_same(second.pread(MIB, 0), noise(MIB, 3))
        self.assertEqual(daemon.metrics()["tenure_written_bytes_total"], 2 * MIB)

        self.assertIn(
            "No dirty data was lost", self.tenure("detach", "--control", daemon.control).stdout
        )
        daemon.wait()
        self.assert_same(read_at(other, 0, MIB), noise(MIB, 3))
        self.serve(self.cache, self.make_disk("new")).stop()

    def test_bad_requests_get_errors(self):
        daemon = self.serve(self.cache, self.disk)
        with socket.socket(socket.AF_UNIX) as silent:
            silent.connect(str(daemon.control))
            for request in (
                b"status",
                b"[]",
                b"\xff",
                b'{"command":"halt"}',
                b"[" * 10000,
                b'{"command":"set","mode":7}',
                b'{"command":"detach","volum":"x"}',
            ):
                with self.subTest(request[:40]), socket.socket(socket.AF_UNIX) as client:
                    client.connect(str(daemon.control))
                    client.sendall(request + b"\n")
                    with client.makefile() as reply:
                        self.assertIn("bad control request", json.load(reply)["error"])
            self.assert_refused(
                ["status", "--control", self.path("nbd.sock")], "not a control socket"
            )
            self.assertEqual(len(daemon.status()["volumes"]), 1)
            daemon.stop()

    def test_the_manual_names_every_json_field(self):
        def keys(value):
            if isinstance(value, list):
                return set().union(*map(keys, value))
            if not isinstance(value, dict):
                return set()
            return set(value).union(*(keys(v) for k, v in value.items() if k != "policy_gauges"))

        plan = self.write_plan({"offset": 0, "length": MIB})
        daemon = self.serve(
            self.cache,
            self.disk,
            options=[*WRITE_BACK, "--preload", plan, "--write-budget", "1TiB/s"],
        )
        daemon.connect().pwrite(bytes(BLOCK), 0, nbd.CMD_FLAG_FUA)
        documents = [daemon.status(), daemon.ask("set", "--mode", "write-back")]
        daemon.stop()
        stopped = ["--cache", self.cache, "--backing", self.disk]
        documents += [
            self.tenure_json(command, *stopped) for command in ("check", "flush", "detach")
        ]
        named = set(re.findall(r"`(\w+)`", (SOURCE / "docs/reference/commands.md").read_text()))
        self.assertEqual(keys(documents) - named, set())


class Metrics(Running):
    def test_figures_follow_the_traffic_and_pass_promtool(self):
        daemon = self.serve(
            self.cache, self.disk, options=["--write-budget", "1TiB/s"], policy=None
        )
        client = daemon.connect()
        client.cache(MIB, 0)
        client.pread(MIB, 0)
        client.pread(BLOCK, 8 * MIB)
        metrics = daemon.metrics()
        self.assertEqual(metrics["tenure_read_bytes_total"], MIB + BLOCK)
        self.assertEqual(metrics["tenure_read_hit_bytes_total"], MIB)
        self.assertEqual(metrics["tenure_block_read_misses_total"], 1)
        self.assertEqual(metrics['tenure_request_duration_seconds_bucket{op="read",le="+Inf"}'], 2)
        self.assertEqual(metrics["tenure_nbd_connections"], 1)
        wait_until(
            lambda: daemon.metrics()['tenure_flash_written_bytes_total{cause="fill"}'] > 0,
            "flash is written",
        )
        self.assertFalse([name for name in metrics if "nvme" in name])
        self.assertNotIn("nvme", daemon.status())
        self.run_tool("promtool", "check", "metrics", input=daemon.metrics_text())

    def test_other_requests(self):
        url = f"http://{self.serve(self.cache, self.disk).status()['metrics']}"
        for path, data, code in (("/", None, 404), ("/metrics", b"", 405)):
            with self.assertRaises(urllib.error.HTTPError) as refused:
                HTTP.open(url + path, data, PATIENCE)
            self.assertEqual(refused.exception.code, code)
            refused.exception.close()


if __name__ == "__main__":
    unittest.main()
