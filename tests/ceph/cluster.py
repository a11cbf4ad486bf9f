"""A throwaway Ceph cluster: one monitor and one OSD on a sparse file, on 127.0.0.1, with cephx.

Every client is given its configuration file, so none looks for another cluster."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import tempfile
import time
import uuid
from pathlib import Path

import rados
import rbd

POOL = "disks"
PATIENCE = 120

SETTINGS = """\
[global]
fsid = {fsid}
mon_host = v2:127.0.0.1:{port}
public_addr = 127.0.0.1
cluster_addr = 127.0.0.1
ms_bind_msgr1 = false
keyring = {folder}/keyring
run_dir = {folder}
crash_dir = {folder}
admin_socket =
log_file =
auth_allow_insecure_global_id_reclaim = false
osd_pool_default_size = 1
osd_pool_default_pg_autoscale_mode = off
# The tests change the map often, and wait for each change.
paxos_propose_interval = 0.05
paxos_min_wait = 0.01

[mon]
public_addr = v2:127.0.0.1:{port}
mon_data = {folder}/mon
mon_data_avail_crit = -1
mon_cluster_log_to_file = false
log_file = {folder}/daemons.log

[osd]
osd_data = {folder}/osd
bluestore_block_size = {size}
osd_memory_target = 1G
osd_class_load_list = rbd lock
log_file = {folder}/daemons.log
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Cluster(contextlib.ExitStack):
    """Runs within a `with`. Its pool is POOL, and `admin` is a connection with all rights.

    Unless it `syncs`, its daemons never wait for this machine's disk."""

    def __init__(self, size="4G", parent=None, syncs=True):
        super().__init__()
        self.wrapper = [] if syncs else ["eatmydata"]
        self.folder = Path(self.enter_context(
            tempfile.TemporaryDirectory(prefix="tenure-ceph-", dir=parent)))
        self.conf = self.folder / "ceph.conf"
        self.fsid = str(uuid.uuid4())
        self.conf.write_text(
            SETTINGS.format(fsid=self.fsid, port=free_port(), folder=self.folder, size=size))
        self.env = {key: value for key, value in os.environ.items() if not key.startswith("CEPH_")}
        self.env["CEPH_CONF"] = str(self.conf)
        self.daemons = {}
        self.callback(lambda: [self.kill(name) for name in list(self.daemons)])
        try:
            self._start_monitor()
            self._start_first_osd()
        except BaseException:
            self.close()
            raise

    def _start_monitor(self):
        keyring = self.folder / "keyring"
        everything = ["--cap", "mon", "allow *", "--cap", "osd", "allow *"]
        self.tool("ceph-authtool", keyring, "--create-keyring", "--gen-key", "-n", "mon.", *everything)
        self.tool("ceph-authtool", keyring, "--gen-key", "-n", "client.admin", *everything)
        (self.folder / "mon").mkdir()
        self.tool(*self.wrapper, "ceph-mon", "-i", "a", "--mkfs")
        self._spawn("mon", "a")
        self.admin = rados.Rados(conffile=str(self.conf), conf={
            "client_mount_timeout": str(PATIENCE), "rados_mon_op_timeout": str(PATIENCE),
            "rados_osd_op_timeout": str(PATIENCE), "rbd_cache": "false"})
        self.admin.connect()
        self.callback(self.admin.shutdown)

    def _start_first_osd(self):
        identity = str(uuid.uuid4())
        secret = self.tool("ceph-authtool", "--gen-print-key").strip()
        self.command("osd new", json.dumps({"cephx_secret": secret}).encode(), uuid=identity)
        self.tool("ceph-authtool", self.folder / "keyring", "-n", "osd.0", "--add-key", secret)
        (self.folder / "osd").mkdir()
        self.tool(*self.wrapper, "ceph-osd", "-i", 0, "--mkfs", "--osd-uuid", identity)
        self.start_osd()
        self.command("osd pool create", pool=POOL, pg_num=8)
        self.admin.wait_for_latest_osdmap()
        self.pool = self.enter_context(self.admin.open_ioctx(POOL))
        rbd.RBD().pool_init(self.pool, False)

    def _spawn(self, kind, name):
        # setpriv has the daemon die with this process, however that ends.
        self.daemons[kind] = subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", *self.wrapper, f"ceph-{kind}", "-f", "-i", name],
            env=self.env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)

    def tool(self, *command):
        done = subprocess.run(list(map(str, command)), env=self.env, capture_output=True, text=True,
                              timeout=PATIENCE, check=False)
        if done.returncode != 0:
            raise RuntimeError(f"{command} failed:\n{done.stderr}")
        return done.stdout

    def command(self, prefix, data=b"", **arguments):
        """Gives a monitor's answer."""
        code, answer, why = self.admin.mon_command(json.dumps({"prefix": prefix, **arguments}), data)
        if code != 0:
            raise RuntimeError(f"{prefix} failed: {why}")
        return answer.decode()

    def add_client(self, name, osd_caps):
        """Gives the path of a keyring that has only this client."""
        path = self.folder / f"{name}.keyring"
        path.write_text(self.command("auth get-or-create", entity=f"client.{name}",
                                     caps=["mon", "profile rbd", "osd", osd_caps]))
        return path

    def start_osd(self):
        self._spawn("osd", "0")

    def kill(self, kind):
        daemon = self.daemons.pop(kind)
        daemon.kill()
        daemon.wait()

    @contextlib.contextmanager
    def frozen(self, kind):
        self.daemons[kind].send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.daemons[kind].pid, os.WSTOPPED)
        try:
            yield
        finally:
            self.daemons[kind].send_signal(signal.SIGCONT)

    def settle(self):
        """Waits until every placement group answers."""
        deadline = time.monotonic() + PATIENCE
        self.admin.wait_for_latest_osdmap()
        for number in range(64):
            with contextlib.suppress(rados.ObjectNotFound):
                self.pool.stat(f"probe{number}")
            if time.monotonic() > deadline:
                raise RuntimeError("the cluster does not settle")
