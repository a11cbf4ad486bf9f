# shellcheck shell=bash
# A volume behaves to the host as the disk beneath it.
source /src/tests/guest/scenarios/lib.sh
await has_disk raid RAID

leads_to() { [[ $(realpath "$1") == "$2" ]] || fail "$1 leads to $(realpath "$1")"; }
sizes() { blockdev --getss --getpbsz --getiomin --getioopt "$1" | xargs; }
status_is() { tenure status --json | jq --exit-status "$1" >/dev/null || fail "not so: $1"; }

fresh_cache() {
  rm -f /var/lib/tenure/*disk-*
  tenure format --force --cache "$SSD" --container-size 256KiB --shards 2 >/dev/null
}

geometry_is_the_disks() {
  fresh_cache
  printf 'label: gpt\n,20M\n,\n' | sfdisk --quiet "$RAID"
  DISK=$RAID serve_ublk "$SSD" --threads 2
  [[ $(sizes "$VOLUME") == "$(sizes "$RAID")" ]] || fail "the volume has $(sizes "$VOLUME")"
  [[ -b $(realpath "$VOLUME")p2 ]] || fail "the partitions are missing"
  stop
  DISK=$RAID serve_ublk "$SSD" --sector-size data=512
  [[ $(blockdev --getss "$VOLUME") == 512 ]] || fail "--sector-size was ignored"
  stop
  say "ok: a 4Kn RAID disk's geometry and partitions"
}

twins_are_told_apart() {
  local twins
  mapfile -t twins < <(grep -lx twin /sys/block/vd*/serial | cut -d/ -f4)
  fresh_cache
  if tenure serve --cache "$SSD" --backing "data=/dev/${twins[0]}" --backing "b=/dev/${twins[1]}" \
    2>/run/refusal; then fail "served one identity twice"; fi
  grep --quiet 'add --by-address b' /run/refusal
  for _ in first again; do
    DISK=/dev/${twins[0]} serve "$SSD" --backing "b=/dev/${twins[1]}" --by-address b
    stop
  done
  if tenure serve --cache "$SSD" --backing "data=/dev/${twins[1]}" --backing "b=/dev/${twins[0]}" \
    --by-address b 2>/run/refusal; then fail "the twins changed places"; fi
  grep --quiet 'bound to another disk' /run/refusal
  say "ok: two disks with one serial number"
}

# The drive reports degraded reliability.
a_failing_ssd_takes_no_dirty_data() {
  fresh_cache
  serve_ublk "$SSD" --mode write-back --policy lru --threads 2
  dd if=/usr/bin/tenure of="$VOLUME" bs=64k count=4 oflag=direct status=none
  status_is '.dirty_bytes == 0 and .nvme.warnings == ["reliability_degraded"]'
  cmp --bytes=256K /usr/bin/tenure "$DISK"
  stop
  say "ok: a drive that warns takes no dirty data"
}

reprobe() { udevadm trigger --settle --action=change "$DISK" "$DISK"?; }

udev_takes_the_volume_and_not_the_disk() {
  fresh_cache
  printf 'label: gpt\n,200M\n,\n' | sfdisk --quiet --wipe always "$DISK"
  mkfs.ext4 -q -F -L files "${DISK}1"
  mkdir -p /run/lock /run/udev/rules.d
  pvcreate --quiet --quiet "${DISK}2" >/dev/null
  cp /src/systemd/*.rules /run/udev/rules.d
  /lib/systemd/systemd-udevd --daemon 2>/dev/null
  reprobe
  leads_to /dev/disk/by-label/files "${DISK}1"
  serve_ublk "$SSD" --threads 2
  udevadm settle
  leads_to /dev/disk/by-label/files "$(realpath "$VOLUME")p1"
  leads_to "$VOLUME-part1" "$(realpath "$VOLUME")p1"
  udevadm info "$VOLUME-part2" | grep ID_FS_TYPE=LVM2_member
  stop
  reprobe
  [[ ! -e /dev/disk/by-label/files ]] || fail "the bare disk has the volume's label"
  udevadm info "${DISK}2" | grep ID_FS_TYPE=tenure_member
  tenure detach --cache "$SSD" --backing "$DISK" >/dev/null
  reprobe
  leads_to /dev/disk/by-label/files "${DISK}1"
  udevadm control --exit
  say "ok: udev probes the volume, and the bare disk only once it is detached"
}

use_the_volume() {
  echo "$BASHPID" >/sys/fs/cgroup/programs/cgroup.procs
  until [[ -e /run/enough ]]; do
    dd if=/dev/zero of="/mnt/$1" bs=64k count=32 conv=fsync status=none
    dd if="/mnt/$1" of=/dev/null bs=4k iflag=direct status=none
  done
}

the_host_suspends_under_io() {
  local users=() n
  mount -t cgroup2 none /sys/fs/cgroup
  mkdir /sys/fs/cgroup/programs
  echo freezer >/sys/power/pm_test
  echo 1 >/sys/module/suspend/parameters/pm_test_delay
  fresh_cache
  make_filesystem ext4 "$DISK"
  serve_ublk "$SSD" --threads 2
  mount "$VOLUME" /mnt
  for n in 1 2; do
    use_the_volume "$n" &
    users+=($!)
  done
  for n in 1 2 3 4; do
    sleep 1
    /src/systemd/tenure-sleep pre
    echo freeze >/sys/power/state || fail "attempt $n to suspend"
    /src/systemd/tenure-sleep post
  done
  touch /run/enough
  for n in "${users[@]}"; do wait "$n"; done
  umount /mnt
  stop
  say "ok: the host suspends while programs use a volume"
}

geometry_is_the_disks
twins_are_told_apart
a_failing_ssd_takes_no_dirty_data
udev_takes_the_volume_and_not_the_disk
the_host_suspends_under_io
