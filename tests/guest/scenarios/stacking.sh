# shellcheck shell=bash
# LVM and a btrfs of two devices come up on volumes at a boot, and not on the bare disks.
# Argument: install (before systemd starts) or test (as a unit, after local filesystems).
source /src/tests/guest/scenarios/lib.sh
VOLUMES=(pv left right)

# Leaves the machine as an operator would before a reboot. The bare disks have all the signatures,
# and only the cache has the files.
install() {
  local name path backings=()
  modprobe --all virtio_blk nvme crc32c_generic ext4 ublk_drv dm_mod btrfs
  find_disks
  for name in "${VOLUMES[@]}"; do
    await has_disk "$name" path
    backings+=(--backing "$name=$path")
    printf -v "$name" %s "$path"
  done
  mkdir -p /run/lock /srv/{lvm,btrfs} /etc/{tenure,systemd/system,udev/rules.d}
  local quiet=(-qq --config 'activation { udev_sync=0 udev_rules=0 }')
  # shellcheck disable=SC2154
  vgcreate "${quiet[@]}" group "$pv"
  lvcreate "${quiet[@]}" -Zn -L 32M -n files group
  make_filesystem ext4 /dev/group/files
  vgchange "${quiet[@]}" -an group
  # shellcheck disable=SC2154
  mkfs.btrfs --quiet --nodiscard --label pool --data raid0 "$left" "$right"
  btrfs device scan --forget

  format_cache "$SSD"
  serve_ublk "$SSD" "${backings[@]}" --mode write-back --policy lru --sequential-cutoff 0
  vgchange "${quiet[@]}" -ay --devices /dev/tenure/pv group
  mount /dev/group/files /srv/lvm
  mount -o device=/dev/tenure/right /dev/tenure/left /srv/btrfs
  for name in lvm btrfs; do
    head --bytes=1M /usr/bin/tenure >"/srv/$name/file"
    umount "/srv/$name"
  done
  vgchange "${quiet[@]}" -an --devices /dev/tenure/pv group
  stop
  rm -rf /run/lvm
  btrfs device scan --forget
  # From here udev finds the disks, as in a real boot.
  modprobe --remove virtio_blk nvme

  cp /src/systemd/*.rules /etc/udev/rules.d
  cp /src/systemd/tenure@.service /etc/systemd/system
  cat >/etc/tenure/main.toml <<TOML
cache = "/dev/disk/by-id/nvme-QEMU_NVMe_Ctrl_ssd"
backing = ["data=/dev/disk/by-id/virtio-disk", "pv=/dev/disk/by-id/virtio-pv",
           "left=/dev/disk/by-id/virtio-left", "right=/dev/disk/by-id/virtio-right"]
ublk = true
mode = "write-back"
TOML
  systemctl enable tenure@main
  cat >/etc/fstab <<FSTAB
/dev/group/files /srv/lvm ext4 nofail,x-systemd.after=tenure@main.service 0 0
LABEL=pool /srv/btrfs btrfs nofail,x-systemd.after=tenure@main.service 0 0
FSTAB
  mask_needless_units
}

are_volumes() {
  local device
  for device; do [[ ${device##*/} == ublkb* ]] || fail "$device is used in place of its volume"; done
}

test_boot() {
  local name
  trap '(($? == 0)) || journalctl --no-pager --lines=100' EXIT
  for name in lvm btrfs; do await mountpoint --quiet "/srv/$name"; done
  are_volumes "/sys/block/$(basename "$(realpath /dev/group/files)")"/slaves/*
  are_volumes /sys/fs/btrfs/*/devices/*
  for name in lvm btrfs; do cmp --bytes=1M /usr/bin/tenure "/srv/$name/file"; done
  journalctl --no-pager --output=cat --unit=tenure@main
  say "ok: LVM and btrfs came up by themselves, on the volumes"

  # Both of these read every disk, whatever udev says.
  btrfs device scan || true
  are_volumes /sys/fs/btrfs/*/devices/*
  [[ $(findmnt --noheadings --output SOURCE /srv/btrfs) == /dev/ublkb* ]] || fail "btrfs moved"
  pvs || true
  mkdir -p /etc/lvm
  echo 'devices { global_filter = [ "r|^/dev/disk/by-id/virtio-pv|" ] }' >/etc/lvm/lvm.conf
  # shellcheck disable=SC2046
  are_volumes $(pvs --noheadings --options pv_name)
  lvextend --quiet --size +4M group/files
  say "ok: with the filter of the manual, LVM's commands see only the volume"
}

if [[ $1 == install ]]; then install; else test_boot; fi
