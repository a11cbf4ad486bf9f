"""Runs QEMU under time limits, and finds out whether KVM can run a guest here."""

import functools
import os
import re
import select
import subprocess
import time
from dataclasses import dataclass, field

KVM_DEVICE = "/dev/kvm"
KVM_PATIENCE = 20  # Seconds. KVM boots a kernel in about one.
PROGRESS_INTERVAL = 30
TERMINAL_CODE = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|\r")


@dataclass
class Outcome:
    lines: list = field(default_factory=list)
    """The console, and QEMU's own messages."""
    killed: bool = False
    """Whether the line of `kill_when` was seen."""
    problem: str = ""
    """Which limit ended the guest, if one did."""


def base_command(accelerator, kernel_folder):
    # Westmere has CRC32C, and no AVX to emulate slowly.
    return ["qemu-system-x86_64", "-accel", accelerator, "-cpu", "Westmere", "-m", "768M",
            "-nodefaults", "-nic", "none", "-display", "none", "-serial", "stdio", "-no-reboot",
            "-kernel", kernel_folder / "vmlinux"]


def watch(command, *, timeout, silence, kill_when=None, echo=True, cwd=None):
    """Runs QEMU until it exits, has run for `timeout` seconds, or has printed nothing for `silence`.
    With `kill_when`, a line and a delay, it is killed that many seconds after printing that line."""
    outcome, unfinished = Outcome(), b""
    start = heard = shown = time.monotonic()
    kill_at = float("inf")

    def take(raw):
        outcome.lines.append(TERMINAL_CODE.sub("", raw.decode(errors="replace")).rstrip())
        if echo:
            print("  |", outcome.lines[-1], flush=True)

    with subprocess.Popen(command, cwd=cwd, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE,
                          stderr=subprocess.STDOUT) as qemu:
        try:
            while (now := time.monotonic()) < kill_at:
                if now >= start + timeout:
                    outcome.problem = f"ran for more than {timeout} s"
                    break
                if now >= heard + silence:
                    outcome.problem = f"printed nothing for {silence} s"
                    break
                if now >= shown + PROGRESS_INTERVAL:
                    shown = now
                    print(f"  ... running for {now - start:.0f} s, silent for {now - heard:.0f} s",
                          flush=True)
                wake = min(kill_at, start + timeout, heard + silence, shown + PROGRESS_INTERVAL)
                if not select.select([qemu.stdout], [], [], wake - now)[0]:
                    continue
                data = os.read(qemu.stdout.fileno(), 65536)
                if not data:
                    break
                heard = time.monotonic()
                *whole, unfinished = (unfinished + data).split(b"\n")
                for raw in whole:
                    take(raw)
                    shown = heard
                    if kill_when and not outcome.killed and outcome.lines[-1] == kill_when[0]:
                        outcome.killed, kill_at = True, heard + kill_when[1]
        finally:
            qemu.kill()
    if unfinished:
        take(unfinished)
    return outcome


def _kvm_problem(kernel_folder):
    """Why KVM cannot be used, or "". Under nested virtualisation the device may open although no
    guest runs, so this boots a kernel as far as its search for a root filesystem."""
    if not os.access(KVM_DEVICE, os.R_OK | os.W_OK):
        return f"{KVM_DEVICE} is missing or not writable"
    trial = watch([*base_command("kvm", kernel_folder), "-append", "console=ttyS0 quiet panic=-1"],
                  timeout=KVM_PATIENCE, silence=KVM_PATIENCE, echo=False)
    if any("Unable to mount root" in line for line in trial.lines):
        return ""
    if trial.problem:
        return f"KVM did not boot a kernel in {KVM_PATIENCE} s"
    return f"KVM failed: {trial.lines[-1] if trial.lines else 'QEMU exited without a message'}"


@functools.cache
def accelerator(kernel_folder):
    """The value for -accel. The first call says which it is, and why."""
    problem = _kvm_problem(kernel_folder)
    print(f"Using emulation, which is slower: {problem}" if problem else "Using KVM", flush=True)
    return "tcg" if problem else "kvm"
