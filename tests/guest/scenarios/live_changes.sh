# shellcheck shell=bash
# attach, grow, replace and changes of mode under a mounted ext4, while fio verifies its data.
source /src/tests/guest/scenarios/lib.sh

ask() { tenure "$@" --control "$CONTROL"; }

# Lets fio do some work, and checks that it has found nothing wrong.
load_goes_on() {
  await_load 1000000
  say "ok: $*"
}

# Two disks that can grow, as stretches of the real one.
modprobe dm-mod
WHOLE=$DISK
stretch() { echo "0 $(($2 * 2048)) linear $WHOLE $(($1 * 2048))"; }
dmsetup create data --noudevsync --uuid data --table "$(stretch 0 64)"
dmsetup create logs --noudevsync --uuid logs --table "$(stretch 256 32)"
DISK=/dev/dm-0

make_filesystem ext4 "$DISK"
format_cache "$SSD" --shards 2
serve_ublk "$SSD" --threads 2
mount "$VOLUME" /mnt
start_load
load_goes_on "the load runs"

ask attach logs=/dev/dm-1 --read-only true
[[ $(blockdev --getro /dev/tenure/logs) == 1 ]] || fail "the read-only volume can be written"
load_goes_on attach

ask set --volume data --mode write-back
load_goes_on "write-back"

dmsetup reload data --table "$(stretch 0 128)"
dmsetup resume data --noudevsync
ask grow --volume data | tee /run/grow.log
[[ $(blockdev --getsize64 "$VOLUME") == $((128 << 20)) ]] || grep -q 'cannot resize' /run/grow.log ||
  fail "grow neither resized the device nor said so"
load_goes_on grow

ask replace --cache "$ZNS"
load_goes_on "replace, with dirty data, by a zoned drive"

ask set --mode write-through
ask replace --cache "$SSD" --force --size 32MiB --container-size 256KiB
ask replace --cache "$ZNS" --force
load_goes_on "write-through, and two more replacements"

crash
serve_ublk "$SSD" --threads 2
test -b /dev/tenure/logs
ask status | grep -q "^Cache *$ZNS" || fail "the restart went back to the old SSD"
load_goes_on "a crash, and a start with the old configuration"

end_load
umount /mnt
ask grow --recreate
[[ $(blockdev --getsize64 "$VOLUME") == $((128 << 20)) ]] || fail "the device did not grow"
ask set --volume data --read-only true
[[ $(blockdev --getro "$VOLUME") == 1 ]] || fail "the device is not read-only"
check_filesystem ext4 "$VOLUME"
ask detach
await_exit
check_filesystem ext4 "$DISK"
say "ok: the filesystem is whole on the bare disk"
