# shellcheck shell=bash
# Use of the bare disk under dirty data is noticed after a crash, and nothing else is taken for it.
source /src/tests/guest/scenarios/lib.sh

# Leaves one dirty block at the end of the disk.
crash_dirty() {
  serve "$SSD" --mode write-back --nbd unix:/run/nbd.sock
  /usr/bin/python3 -m nbd -u 'nbd+unix:///?socket=/run/nbd.sock' \
    -c 'h.pwrite(b"x" * 4096, h.get_size() - 4096, nbd.CMD_FLAG_FUA)'
  crash
}

offline() { tenure "$@" --cache "$SSD" --backing "data=$DISK" --state-dir /var/lib/tenure; }

expect_refusal() {
  if offline flush 2>/run/error; then fail "$1 was not noticed"; fi
  grep --quiet 'was changed' /run/error || fail "$1: $(cat /run/error)"
  offline detach --force >/dev/null
  say "ok: $1"
}

format_cache "$SSD"
crash_dirty
offline flush >/dev/null
crash_dirty
dd if=/dev/urandom of="$DISK" bs=512 seek=12345 count=1 oflag=direct status=none
expect_refusal "a raw write, by the kernel's counter"

# As after a reboot, only the disk's contents can tell from here on.
echo 0 >"/sys/block/${DISK##*/}/queue/iostats"
modprobe dm_mod
export LVM_SYSTEM_DIR=/run/lvm-settings
mkdir $LVM_SYSTEM_DIR
echo 'activation { udev_sync=0 udev_rules=0 } devices { obtain_device_list_from_udev=0 }' \
  >$LVM_SYSTEM_DIR/lvm.conf
vgcreate -qq group "$DISK"
lvcreate -qq -Zn -L 52M -n ext4 group
lvcreate -qq -Zn -L 320M -n xfs group
for filesystem in ext4 xfs; do make_filesystem $filesystem /dev/group/$filesystem; done

for filesystem in ext4 xfs; do
  vgchange -qq -an group
  crash_dirty
  vgchange -qq -ay group
  mount /dev/group/$filesystem /mnt
  umount /mnt
  vgchange -qq -an group
  expect_refusal "a mount of $filesystem in a logical volume"
done
crash_dirty
vgchange -qq -ay group
vgchange -qq -an group
offline flush >/dev/null
say "ok: activating the volumes alone changes nothing"
