"""The guest harness ends on any machine. A shell script stands in for QEMU."""

import contextlib
import io
import os
import tempfile
import unittest
from pathlib import Path
from unittest import mock

from harness import machine, qemu

HANG = "exec sleep 600"


class StandIn(unittest.TestCase):
    def setUp(self):
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        self.output = self.enterContext(contextlib.redirect_stdout(io.StringIO()))
        self.enterContext(mock.patch.dict(os.environ, PATH=f"{self.folder}:{os.environ['PATH']}"))
        self.enterContext(mock.patch.object(qemu, "KVM_DEVICE", self.folder / "kvm"))

    def qemu_does(self, script):
        program = self.folder / "qemu-system-x86_64"
        program.write_text(f"#!/bin/sh\n{script}\n")
        program.chmod(0o755)


class Accelerator(StandIn):
    def assert_choice(self, expected, phrase):
        self.assertEqual(qemu.accelerator(self.folder), expected)
        self.assertIn(phrase, self.output.getvalue())

    def with_kvm(self, script):
        qemu.KVM_DEVICE.touch()
        self.qemu_does(f'[ "$2" = kvm ] || exit 1\n{script}')

    def test_no_device(self):
        self.assert_choice("tcg", "missing or not writable")

    def test_kvm_that_boots(self):
        self.with_kvm("echo 'Kernel panic - not syncing: VFS: Unable to mount root fs'")
        self.assert_choice("kvm", "Using KVM")

    def test_kvm_that_fails(self):
        self.with_kvm("echo 'failed to set MSR' >&2; exit 1")
        self.assert_choice("tcg", "failed to set MSR")

    def test_kvm_that_hangs(self):
        self.with_kvm(HANG)
        with mock.patch.object(qemu, "KVM_PATIENCE", 0.2):
            self.assert_choice("tcg", "did not boot")


class Limits(StandIn):
    def run_guest(self, script, **limits):
        self.qemu_does(script)
        with (mock.patch.object(machine.kernel, "fetch", return_value=self.folder),
              mock.patch.object(machine.kernel, "output"),
              mock.patch.object(machine.Machine, "_pack_initramfs")):
            return machine.Machine(self.folder / "work", None).run(__file__, **limits)

    def test_a_guest_that_passes(self):
        self.assertEqual(self.run_guest("echo done; echo 0 >status"), "done")

    def test_a_silent_guest_shows_progress_and_fails_with_its_console(self):
        with (mock.patch.object(qemu, "PROGRESS_INTERVAL", 0.1),
              self.assertRaisesRegex(machine.GuestFailure, r"(?s)printed nothing.*one.*half a line")):
            self.run_guest(f"printf 'one\\nhalf a line'; {HANG}", silence=3)
        self.assertIn("silent for", self.output.getvalue())

    def test_a_talkative_guest_meets_the_time_limit(self):
        with self.assertRaisesRegex(machine.GuestFailure, "ran for more than"):
            self.run_guest("while echo busy; do sleep 0.05; done", timeout=0.3)

    def test_a_planned_kill_is_no_failure(self):
        self.assertEqual(self.run_guest(f"echo writing; {HANG}", kill_when=("writing", 0.1)),
                         "writing")


if __name__ == "__main__":
    unittest.main()
