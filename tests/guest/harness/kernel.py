"""Fetches a Debian kernel package once, and keeps the image and the modules that guests load."""

import fcntl
import lzma
import os
import shutil
import struct
import subprocess
import tempfile
from pathlib import Path

WITH_UBLK = "linux-image-6.12-amd64"
WITHOUT_UBLK = "linux-image-amd64"  # Debian 12's default kernel.

BOOT_MODULES = ["virtio_pci", "9pnet_virtio", "9p", "overlay"]
OTHER_MODULES = ["virtio_blk", "nvme", "ublk_drv", "nbd", "crc32c_generic", "ext4", "xfs",
                 "bcache", "dm-cache", "dm-cache-smq", "btrfs", "null_blk"]


def output(*command, **options):
    return subprocess.run(command, check=True, text=True, stdout=subprocess.PIPE, **options).stdout


def fetch(metapackage):
    """Returns a folder with `vmlinux`, `lib/modules/VERSION` and `boot-modules`."""
    cache = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "tenure-guest"
    cache.mkdir(parents=True, exist_ok=True)
    folder = cache / metapackage
    wanted = " ".join(BOOT_MODULES + OTHER_MODULES)
    with open(cache / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        stamp = folder / "modules-wanted"
        if not stamp.exists() or stamp.read_text() != wanted:
            shutil.rmtree(folder, ignore_errors=True)
            with tempfile.TemporaryDirectory(dir=cache) as scratch:
                _keep_needed(_unpack(metapackage, Path(scratch)), folder)
            stamp.write_text(wanted)
    return folder


def _unpack(metapackage, scratch):
    # Package lists of our own: the machine's may name a kernel that the archive has dropped, and
    # refreshing them takes root.
    (scratch / "lists/partial").mkdir(parents=True)
    options = ["-qq", "-o", f"Dir::State::Lists={scratch}/lists", "-o", f"Dir::Cache={scratch}",
               "-o", "APT::Sandbox::User=root", "-o", "Acquire::Retries=3",
               "-o", "Acquire::Languages=none"]
    subprocess.run(["apt-get", *options, "update"], check=False, stderr=subprocess.DEVNULL)
    words = output("apt-cache", *options, "depends", metapackage).split()
    if "Depends:" not in words:
        raise SystemExit(f"apt has no {metapackage}; Debian 12's security suite has it")
    package = words[words.index("Depends:") + 1]
    print(f"Fetching {package}", flush=True)
    output("apt-get", *options, "download", package, cwd=scratch)
    output("dpkg-deb", "--extract", next(scratch.glob("*.deb")), scratch / "tree")
    return scratch / "tree"


def _load_order(tree, version, modules):
    """The modules' files and those that they need. One that the kernel lacks is left out."""
    listing = subprocess.run(
        ["modprobe", "--dirname", tree, "--set-version", version, "--config", os.devnull,
         "--show-depends", "--all", *modules], text=True, capture_output=True, check=False).stdout
    files = [line.split()[1] for line in listing.splitlines() if line.startswith("insmod")]
    return [Path(file) for file in dict.fromkeys(files)]


def _decompress_kernel(image):
    """The ELF inside a bzImage, which QEMU can start directly, several seconds sooner."""
    payload_offset, payload_length = struct.unpack_from("<II", image, 0x248)
    start = (image[0x1F1] + 1) * 512 + payload_offset
    payload = image[start:start + payload_length - 4]  # The plain size follows the stream.
    tool = "xz" if payload.startswith(b"\xfd7zXZ") else "zstd"
    return subprocess.run([tool, "-dc"], input=payload, stdout=subprocess.PIPE, check=True).stdout


def _keep_needed(tree, folder):
    source = next((tree / "lib/modules").iterdir())
    version = source.name
    target = folder / "lib/modules" / version
    target.mkdir(parents=True)
    for index in [*source.glob("modules.builtin*"), source / "modules.order"]:
        shutil.copy(index, target)
    output("depmod", "--basedir", tree, version)
    for module in _load_order(tree, version, BOOT_MODULES + OTHER_MODULES):
        # An emulated CPU takes seconds to decompress a large module.
        data = module.read_bytes()
        plain = lzma.decompress(data) if module.suffix == ".xz" else data
        (target / module.name.removesuffix(".xz")).write_bytes(plain)
    output("depmod", "--basedir", folder, version)
    image = (tree / f"boot/vmlinuz-{version}").read_bytes()
    (folder / "vmlinux").write_bytes(_decompress_kernel(image))
    order = _load_order(folder, version, BOOT_MODULES)
    (folder / "boot-modules").write_text("".join(f"{m.relative_to(folder)}\n" for m in order))
