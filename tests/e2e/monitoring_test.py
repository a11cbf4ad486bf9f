"""The alert rules and the dashboard, against promtool and against a real daemon."""

import re
import unittest

import dashboard
from dashboard import SYSTEMD_DIR, metric_names
from support import MIB, SOURCE, WRITE_BACK, Case, noise

CASES = SOURCE / "tests/e2e/alerts_test.yml"
ALERTS = (SYSTEMD_DIR / "alerts.yml").read_text()


class Monitoring(Case):
    def test_alert_cases_pass(self):
        self.run_tool("promtool", "test", "rules", CASES)

    def test_every_alert_has_a_case(self):
        self.assertEqual(set(re.findall(r"- alert: (\w+)", ALERTS)),
                         set(re.findall(r"alertname: (\w+)", CASES.read_text())))

    def test_only_documented_metrics_are_named(self):
        documented = metric_names((SOURCE / "docs/reference/metrics.md").read_text())
        used = metric_names(ALERTS + (SYSTEMD_DIR / "dashboard.json").read_text())
        self.assertEqual(used - documented, set())

    def test_prometheus_answers_the_dashboard(self):
        daemon = self.serve(self.make_cache(), self.make_disk(),
                            options=[*WRITE_BACK, "--write-budget", "100MiB/s"])
        client = daemon.connect()
        client.pwrite(noise(MIB, 1), 0)
        client.flush()
        address = daemon.status()["metrics"]
        exported = metric_names(daemon.metrics_text())
        client.pread(2 * MIB, 0)
        # A file is no NVMe drive, life is projected only after an hour, and there is no certificate.
        # The guest test "smart" and tests/daemon cover those metrics.
        absent = re.compile("tenure_nvme_|tenure_projected_life_|tenure_nbd_tls_certificate_").search
        self.assertEqual([name for name in metric_names(ALERTS) - exported if not absent(name)], [])
        self.assertEqual(dashboard.unanswered(address), list(filter(absent, dashboard.queries())))


if __name__ == "__main__":
    unittest.main()
