"""Caches side by side in guests, by the requests that QEMU sees at the disk behind each."""

import re
import shlex
import shutil
import subprocess
import sys

from harness.machine import GUEST_DIR, MIB, SOURCE_DIR, GuestFailure, Machine

sys.path.append(str(SOURCE_DIR / "tests/bench"))
from disk_model import Cost, nbdkit_extents

DISK_SIZE = 1 << 40
SECTOR = 512
# compare.sh reads this before the replay, after it, and once nothing is dirty.
MARK = (DISK_SIZE - 7 * SECTOR, 7 * SECTOR)
LOG_REQUESTS = ["-D", "disk.log", "-d", "trace:virtio_blk_handle_read,trace:virtio_blk_handle_write"]
HEADINGS = ["Cache", "Mode", "Disk time", "Without the last write-out", "Disk requests",
            "SSD writes, MiB"]


def bare_extents(options, work):
    """The trace's requests as they are, which takes no guest."""
    replay = shlex.join(map(str, [options.tenure, "replay", options.trace, "--overwrite", "--json"]))
    done = subprocess.run(["nbdkit", "-U", "-", "--filter=log", "null", str(DISK_SIZE),
                           f"logfile={work / 'bare.log'}", "--run", f'{replay} --target "$uri"'],
                          stdout=subprocess.DEVNULL, check=False)
    if done.returncode != 0:
        raise GuestFailure(f"{options.trace} cannot be replayed")
    return nbdkit_extents(work / "bare.log")


def guest_extents(log):
    """The disk's requests during the replay, and those that wrote out what was dirty after it."""
    requests = [(device, (int(sector) * SECTOR, int(count) * SECTOR)) for device, sector, count
                in re.findall(r"vdev (\S+) req \S+ sector (\d+) nsectors (\d+)", log.read_text())]
    marks = [place for place, (_, extent) in enumerate(requests) if extent == MARK]
    if len(marks) != 3:
        raise GuestFailure(f"QEMU's log of the disk has {len(marks)} marks, not 3")
    disk = requests[marks[0]][0]
    return [[extent for device, extent in requests[start + 1:end] if device == disk]
            for start, end in zip(marks, marks[1:])]


def measure(options, work, cache, mode):
    guest = Machine(work, options.tenure, cpus=options.cpus, ssd_size=options.ssd_mib * MIB,
                    disk_size=DISK_SIZE, qemu_flags=LOG_REQUESTS)
    shutil.copy(options.trace, work / "trace")
    # A replay prints nothing until it ends.
    console = guest.run(GUEST_DIR / "scenarios/compare.sh", "/work/trace", cache, mode,
                        Cost().flag(), timeout=7200, silence=7200)
    return *guest_extents(work / "disk.log"), int(re.search(r"SSD writes: (\d+)", console)[1])


def compare(options, work):
    """bcache, dm-cache and Tenure on --trace: modelled disk time, and writes to the SSD"""
    seconds = Cost().seconds
    bare = bare_extents(options, work)
    rows = [HEADINGS, ["---", "---", *["--:"] * 4],
            ["none", "", f"{seconds(bare):,.1f} s", "", f"{len(bare):,}", "0"]]
    for mode in options.modes:
        for cache in options.caches:
            replay, write_out, ssd_written = measure(options, work, cache, mode)
            shares = [f"{seconds(part) / seconds(bare):.3f}" for part in (replay + write_out, replay)]
            rows.append([cache, mode, *shares, f"{len(replay + write_out):,}",
                         f"{ssd_written / MIB:,.0f}"])
            print(*rows[-1], flush=True)
    for row in rows:
        print(f"| {' | '.join(row)} |")
