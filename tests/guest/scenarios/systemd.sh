# shellcheck shell=bash
# Argument: install (before systemd starts) or test (as a unit, after local filesystems).
source /src/tests/guest/scenarios/lib.sh
CONTROL=/run/tenure/main.sock

# Leaves the machine as an operator would before a reboot.
install() {
  mkdir -p /var/lib/dpkg/{info,updates} /var/log /srv/data
  cp /work/dpkg-status /var/lib/dpkg/status
  echo 1 >/var/lib/dpkg/info/format
  dpkg --install /work/tenure.deb 2>&1 | grep -v -e 'files list file' -e '^$'

  modprobe --all virtio_blk nvme crc32c_generic ext4
  find_disks
  format_cache "$SSD"
  make_filesystem ext4 "$DISK"
  # From here udev finds the disks, as in a real boot.
  modprobe --remove virtio_blk nvme

  sed -e 's|^cache = .*|cache = "/dev/disk/by-id/nvme-QEMU_NVMe_Ctrl_ssd"|' \
    -e 's|^backing = .*|backing = ["data=/dev/disk/by-id/virtio-disk"]|' \
    -e 's|^#ublk = .*|ublk = true|' -e 's|^#mode = .*|mode = "write-back"|' \
    -e 's|^# metrics = |metrics = |' /usr/share/tenure/example.toml >/etc/tenure/main.toml
  systemctl enable tenure@main
  cat >/etc/fstab <<FSTAB
/dev/disk/by-id/virtio-state /var/lib/tenure ext4 defaults 0 0
/dev/tenure/data /srv/data ext4 x-systemd.after=tenure@main.service 0 2
FSTAB
  mask_needless_units
}

property() { systemctl show --value --property "$1" tenure@main; }
has_new_process() { [[ $(property ActiveState) == active && $(property MainPID) != "$1" ]]; }
has_pinged() { [[ $(property WatchdogTimestampMonotonic) != "$1" ]]; }

write_and_read() {
  dd if=/usr/bin/tenure of="/srv/data/$1" bs=64k count=16 oflag=direct conv=fsync status=none
  dd if="/srv/data/$1" iflag=direct bs=64k status=none | cmp --bytes=1M - /usr/bin/tenure
}

test_unit() {
  local pid
  trap '(($? == 0)) || journalctl --no-pager --lines=60' EXIT
  systemctl is-active tenure@main srv-data.mount
  [[ $(findmnt --noheadings --output SOURCE /srv/data) == /dev/ublkb* ]]
  [[ $(journalctl --grep='ordering cycle') == *'No entries'* ]] || fail "an ordering cycle"
  write_and_read at-boot
  say "ok: the unit started and the fstab mount came up"

  # The sandbox must leave the daemon all that it needs.
  curl --silent http://127.0.0.1:9477/metrics >/run/metrics
  grep --quiet '^tenure_nvme_health_readable 1' /run/metrics
  journalctl --no-pager --output=cat --unit=tenure@main
  await has_pinged "$(property WatchdogTimestampMonotonic)"
  if dpkg --remove tenure >/run/dpkg.log 2>&1; then fail "removed under a running cache"; fi
  grep --quiet 'a cache is running' /run/dpkg.log

  systemctl restart tenure@main
  write_and_read after-restart
  say "ok: systemctl restart under the mount"

  tenure set --control "$CONTROL" --mode write-through >/dev/null
  tenure flush --control "$CONTROL" >/dev/null
  pid=$(property MainPID)
  kill -KILL "$pid"
  await has_new_process "$pid"
  write_and_read after-kill
  say "ok: systemd brought back a killed daemon under the mount"

  # Only the unmount at shutdown writes this out, so the daemon has to outlive the mount.
  head --bytes=3M /usr/bin/tenure >/srv/data/unsynced
  cksum </srv/data/unsynced >/work/unsynced.cksum
}

if [[ $1 == install ]]; then install; else test_unit; fi
