"""A throw-away QEMU guest without a network, which runs one shell script as root."""

import shutil
from pathlib import Path

from harness import kernel, qemu

GUEST_DIR = Path(__file__).resolve().parent.parent
SOURCE_DIR = GUEST_DIR.parent.parent
MIB = 1 << 20
CONSOLE_TAIL = 20  # Lines.
ZONED = ("zoned=true,zoned.zone_size=4M,zoned.zone_capacity=3M,zoned.max_open=14,"
         "zoned.max_active=14,logical_block_size=4096,physical_block_size=4096")
# Each of these saves an emulated CPU time.
QUICK_BOOT = ("mitigations=off no_timer_check cryptomgr.notests norandmaps acpi=noirq rodata=off "
              "init_on_alloc=0 audit=0 lsm=capability")


class GuestFailure(Exception):
    pass


class Machine:
    """Its disks are sparse files in `work`, which last from one boot to the next."""

    def __init__(self, work, binary, *, kernel_package=kernel.WITH_UBLK, cpus=1,
                 ssd_size=64 * MIB, disk_size=512 * MIB, qemu_flags=()):
        self.work = Path(work)
        self._cpus = cpus
        self._qemu_flags = qemu_flags
        self._kernel = kernel.fetch(kernel_package)
        self.work.mkdir(parents=True, exist_ok=True)
        sizes = {"ssd": ssd_size, "zns": 160 * MIB, "disk": disk_size, "state": 16 * MIB}
        for name, size in sizes.items():
            with open(self.work / f"{name}.img", "wb") as image:
                image.truncate(size)
        kernel.output("mkfs.ext4", "-q", self.work / "state.img")
        if binary:
            shutil.copy(binary, self.work / "tenure")
        self._pack_initramfs()

    def run(self, script, *arguments, init="shell", timeout=900, silence=300, kill_when=None):
        """Boots, runs `script` and returns the console's text. With `kill_when`, a pair of a line
        and a delay, QEMU is killed that many seconds after the guest has printed that line.
        The guest fails after `timeout` seconds, or after `silence` seconds without output."""
        shutil.copy(script, self.work / "script.sh")
        (self.work / "arguments").write_text("".join(f"{word}\n" for word in arguments))
        status = self.work / "status"
        status.unlink(missing_ok=True)
        outcome = qemu.watch(self._command(init), cwd=self.work, timeout=timeout, silence=silence,
                             kill_when=kill_when)
        if not status.exists():
            if outcome.killed:
                return "\n".join(outcome.lines)
            tail = "".join(f"\n  | {line}" for line in outcome.lines[-CONSOLE_TAIL:])
            raise GuestFailure(f"the guest {outcome.problem or 'died'}. Its console "
                               + (f"ends with:{tail}" if tail else "is empty"))
        if status.read_text().strip() != "0" or kill_when:
            raise GuestFailure(f"the script ended with status {status.read_text().strip()}")
        return "\n".join(outcome.lines)

    def _command(self, init):
        command = [
            *qemu.base_command(qemu.accelerator(self._kernel), self._kernel),
            "-smp", str(self._cpus), "-initrd", "initramfs.cpio",
            "-append", f"console=ttyS0 quiet loglevel=3 panic=-1 {QUICK_BOOT} GUEST_INIT={init}"]
        shares = {"usr": "/usr", "src": SOURCE_DIR, "modules": self._kernel / "lib/modules"}
        for tag, path in shares.items():
            command += ["-virtfs", f"local,path={path},mount_tag={tag},security_model=none,"
                                   "readonly=on,multidevs=remap"]
        command += ["-virtfs", "local,path=.,mount_tag=work,security_model=none"]
        devices = {"ssd": "nvme,serial=ssd", "disk": "virtio-blk-pci,serial=disk",
                   "state": "virtio-blk-pci,serial=state", "zns": f"nvme-ns,bus=zoned,{ZONED}"}
        command += ["-device", "nvme,id=zoned,serial=zns"]
        for name, device in devices.items():
            # Killing QEMU loses nothing in the host's page cache, so syncing it only costs time.
            command += ["-drive", f"file={name}.img,if=none,id={name},format=raw,discard=unmap,"
                                  "cache.no-flush=on",
                        "-device", f"{device},drive={name}"]
        return [*command, *self._qemu_flags]

    def _pack_initramfs(self):
        root = self.work / "initramfs"
        shutil.rmtree(root, ignore_errors=True)
        (root / "modules").mkdir(parents=True)
        shutil.copy("/bin/busybox", root)
        shutil.copy(GUEST_DIR / "harness/init.sh", root / "init")
        for number, module in enumerate((self._kernel / "boot-modules").read_text().split()):
            shutil.copy(self._kernel / module, root / f"modules/{number:02}.ko")
        # All that the programs in the host's /usr need of its /etc.
        shutil.copytree("/etc/alternatives", root / "etc/alternatives", symlinks=True)
        for name in ["ld.so.cache", "mke2fs.conf", "os-release"]:
            shutil.copy(f"/etc/{name}", root / "etc")
        names = "\n".join(str(path.relative_to(root)) for path in sorted(root.rglob("*")))
        kernel.output("cpio", "--create", "--format=newc", "--owner=0:0", "--quiet",
                      "--file", self.work.resolve() / "initramfs.cpio", input=names, cwd=root)
