"""Usage: dashboard.py HOST:PORT

Has a real Prometheus, loaded with the alert rules, scrape the daemon at that address. Prints each
query of the dashboard that gets no answer.
"""

import contextlib
import json
import re
import socket
import subprocess
import sys
import tempfile
import urllib.parse
from pathlib import Path

from support import HTTP, PATIENCE, SOURCE, wait_until

SYSTEMD_DIR = SOURCE / "systemd"


def queries():
    dashboard = json.loads((SYSTEMD_DIR / "dashboard.json").read_text())
    return [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]


@contextlib.contextmanager
def prometheus(target):
    """Yields a function that answers a query, once the target has been scraped three times."""
    holder = socket.socket()  # It keeps the port from other tests, but lets Prometheus listen.
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    address = f"127.0.0.1:{holder.getsockname()[1]}"

    def ask(query):
        url = f"http://{address}/api/v1/query?{urllib.parse.urlencode({'query': query})}"
        with HTTP.open(url, timeout=PATIENCE) as reply:
            return json.load(reply)["data"]["result"]

    def has_scraped():
        with contextlib.suppress(OSError):
            return ask("sum_over_time(up[10m]) >= 3")
        return False

    with holder, tempfile.TemporaryDirectory() as folder:
        config = Path(folder, "prometheus.yml")
        config.write_text(json.dumps({
            "global": {"scrape_interval": "2s"},
            "rule_files": [str(SYSTEMD_DIR / "alerts.yml")],
            "scrape_configs": [{"job_name": "tenure", "static_configs": [{"targets": [target]}]}]}))
        with subprocess.Popen(["prometheus", f"--config.file={config}", "--log.level=error",
                               f"--storage.tsdb.path={folder}/data",
                               f"--web.listen-address={address}"]) as server:
            try:
                wait_until(has_scraped, "Prometheus has scraped the daemon")
                yield ask
            finally:
                server.kill()


def unanswered(target):
    with prometheus(target) as ask:
        return [query for query in queries()
                if not ask(query.replace("$instance", target).replace("$__rate_interval", "5m"))]


def metric_names(text):
    return {name.removesuffix("_bucket") for name in re.findall(r"\btenure_\w+", text)}


if __name__ == "__main__":
    for missing in unanswered(sys.argv[1]):
        print(missing)
