# shellcheck shell=bash
# The daemon stops or dies under a mounted filesystem. The filesystem must not notice where no
# acknowledged write was lost, and must get errors where one may have been.
source /src/tests/guest/scenarios/lib.sh

# survives stop|crash MODE
survives() {
  serve_ublk "$SSD" --mode "$2"
  mount "$VOLUME" /mnt
  start_load
  await_load 2000000
  "$1"
  serve_ublk "$SSD" --mode "$2"
  end_load
  umount /mnt
  check_filesystem ext4 "$VOLUME"
  stop
  [[ ! -e $VOLUME ]] || fail "a clean stop left an unused device"
  say "ok: $1 in $2 is transparent"
}

crash_in_write_back_is_loud() {
  serve_ublk "$SSD" --mode write-back
  mount "$VOLUME" /mnt
  dd if=/usr/bin/tenure of=/mnt/synced bs=64k count=16 conv=fsync status=none
  dd if=/dev/zero of=/mnt/synced-too bs=4k count=1 conv=fsync status=none
  # Acknowledged, never flushed, and held only in the daemon's memory.
  dd if=/usr/bin/tenure of=/mnt/synced-too bs=4k count=1 oflag=direct conv=notrunc status=none
  crash
  serve_ublk "$SSD" --mode write-back
  if sync /mnt/synced-too 2>/dev/null; then fail "fsync hid a lost write"; fi
  umount /mnt
  mount "$VOLUME" /mnt
  cmp --bytes=1M /usr/bin/tenure /mnt/synced
  umount /mnt
  check_filesystem ext4 "$VOLUME"
  stop
  say "ok: a crash in write-back fails the next fsync, and synced data is there after a remount"
}

changed_disk_is_not_resumed() {
  serve_ublk "$SSD"
  mount "$VOLUME" /mnt
  stop
  debugfs -w -R 'ssv mnt_count 77' "$DISK" 2>/dev/null
  # This start finds the change, and the next one cannot.
  tenure flush --cache "$SSD" --backing "data=$DISK" --state-dir /var/lib/tenure
  serve_ublk "$SSD"
  if dd if=/dev/zero of=/mnt/late bs=4k count=1 conv=fsync status=none 2>/dev/null; then
    fail "a filesystem went on over a disk that was changed under it"
  fi
  umount /mnt
  mount "$VOLUME" /mnt
  umount /mnt
  stop
  say "ok: a mount fails if its disk was changed while it waited"
}

dead_daemon_leaves_no_device() {
  serve_ublk "$SSD"
  crash
  serve_ublk "$SSD"
  check_filesystem ext4 "$VOLUME"
  stop
  no_device_is_left
  say "ok: nothing is left of dead daemons"
}

make_filesystem ext4 "$DISK"
format_cache "$SSD"
survives crash write-through
survives stop write-through
survives stop write-back
crash_in_write_back_is_loud
changed_disk_is_not_resumed
dead_daemon_leaves_no_device
