# shellcheck shell=bash
# The ublk device itself: its operations, changes of mode under a filesystem, and the ways out for
# a device whose daemon is gone.
source /src/tests/guest/scenarios/lib.sh

write_unflushed() {
  dd if=/usr/bin/tenure of=/mnt/file bs=4k skip="$1" count=1 oflag=direct conv=notrunc status=none
}

mount_with_file() {
  mount "$VOLUME" /mnt
  dd if=/dev/zero of=/mnt/file bs=4k count=1 conv=fsync status=none
}

filesystem_has_failed() {
  if sync /mnt/file 2>/dev/null; then fail "fsync succeeded"; fi
  umount /mnt
}

operations() {
  local flushes
  serve_ublk "$SSD"
  dd if=/usr/bin/tenure of="$VOLUME" bs=1M count=1 oflag=direct status=none
  blkdiscard --force --zeroout --offset 512 --length 8192 "$VOLUME" 2>/dev/null
  blkdiscard --force --offset 2MiB --length 1MiB "$VOLUME" 2>/dev/null
  flushes=$(disk_counter "$DISK" flushes)
  dd if=/usr/bin/tenure of="$VOLUME" bs=512 count=1 oflag=direct,dsync status=none
  (($(disk_counter "$DISK" flushes) > flushes)) || fail "a synchronous write flushed nothing"
  (($(disk_counter "$DISK" discarded) > 0)) || fail "the discard did not reach the disk"
  stop
  no_device_is_left
  cmp --bytes=512 /usr/bin/tenure "$DISK"
  cmp --ignore-initial=512 --bytes=8192 /dev/zero "$DISK"
  cmp --ignore-initial=8704 --bytes=1000000 /usr/bin/tenure "$DISK"
  say "ok: write, FUA, discard and write-zeroes, with ${TENURE_UBLK_OPCODES:-encoded} opcodes"
}

entering_write_back_makes_a_crash_loud() {
  serve_ublk "$SSD" --mode write-through
  mount_with_file
  tenure set --control "$CONTROL" --mode write-back >/dev/null
  write_unflushed 1
  crash
  serve_ublk "$SSD" --mode write-through
  filesystem_has_failed
  stop
  say "ok: a crash after a change to write-back fails the filesystem"
}

leaving_write_back_makes_a_crash_harmless() {
  serve_ublk "$SSD" --mode write-back
  mount_with_file
  write_unflushed 1
  tenure set --control "$CONTROL" --mode write-through >/dev/null
  write_unflushed 2
  crash
  serve_ublk "$SSD" --mode write-through
  sync /mnt/file
  echo 3 >/proc/sys/vm/drop_caches
  cmp --ignore-initial=8192:0 --bytes=4096 /usr/bin/tenure /mnt/file
  if tenure detach --control "$CONTROL" 2>/dev/null; then fail "detached a mounted volume"; fi
  umount /mnt
  stop
  no_device_is_left
  say "ok: a crash after a change to write-through loses nothing"
}

serving_without_ublk_fails_the_waiting_device() {
  serve_ublk "$SSD"
  mount_with_file
  stop
  serve "$SSD" --nbd unix:/run/nbd.sock
  filesystem_has_failed
  stop
  no_device_is_left
  say "ok: a start without --ublk fails a waiting device"
}

detach_fails_the_waiting_device() {
  serve_ublk "$SSD"
  mount_with_file
  crash
  tenure detach --cache "$SSD" --backing "data=$DISK" --state-dir /var/lib/tenure >/dev/null
  filesystem_has_failed
  no_device_is_left
  say "ok: detaching a stopped cache fails a waiting device"
}

format_cache "$SSD"
operations
TENURE_UBLK_OPCODES=legacy operations
format_cache "$SSD"
make_filesystem ext4 "$DISK"
entering_write_back_makes_a_crash_loud
leaving_write_back_makes_a_crash_harmless
serving_without_ublk_fails_the_waiting_device
detach_fails_the_waiting_device
