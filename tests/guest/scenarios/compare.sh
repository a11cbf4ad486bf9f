# shellcheck shell=bash
# Arguments: TRACE CACHE MODE COST-FLAG, where CACHE is bcache, dm-cache, tenure or tenure:BUDGET.
# Replays the trace at depth 1 through that cache, with the whole SSD to use, and then has it write
# out what is dirty. The host counts the disk's requests between the marks.
source /src/tests/guest/scenarios/lib.sh
trace=$1 cache=$2 mode=$3 cost_flag=$4

# A read that nothing else makes.
mark() {
  dd if="$DISK" of=/dev/null iflag=direct,skip_bytes bs=3584 count=1 status=none \
    skip=$(($(blockdev --getsize64 "$DISK") - 3584))
}

start_bcache() {
  local set
  modprobe bcache
  make-bcache --bucket 64k --cache "$SSD" --bdev "$DISK" >/dev/null
  echo "$SSD" >/sys/fs/bcache/register
  echo "$DISK" >/sys/fs/bcache/register
  target=/dev/bcache0
  await grep --quiet clean /sys/block/bcache0/bcache/state
  echo "${mode/-/}" >/sys/block/bcache0/bcache/cache_mode
  # It would take an emulated SSD for a congested one, and go around it.
  for set in /sys/fs/bcache/*-*; do
    echo 0 >"$set/congested_read_threshold_us"
    echo 0 >"$set/congested_write_threshold_us"
  done
}

finish_bcache() {
  echo 0 >/sys/block/bcache0/bcache/writeback_percent
  echo 0 >/sys/block/bcache0/bcache/writeback_delay
  echo 1 >/sys/block/bcache0/bcache/writeback_running
  await grep --quiet clean /sys/block/bcache0/bcache/state
}

map() {
  dmsetup --noudevsync create "$1" --table "$2"
  dmsetup mknodes "$1"
}

cache_table() {
  local chunk=64
  echo "0 $(blockdev --getsz "$DISK") cache /dev/mapper/metadata /dev/mapper/data $DISK" \
    "$chunk 2 metadata2 ${mode/-/} $1 0"
}

start_dm_cache() {
  local metadata=8192
  modprobe --all dm-cache dm-cache-smq
  map metadata "0 $metadata linear $SSD 0"
  map data "0 $(($(blockdev --getsz "$SSD") - metadata)) linear $SSD $metadata"
  map cached "$(cache_table smq)"
  target=/dev/mapper/cached
}

dm_cache_is_clean() {
  local fields
  read -r -a fields < <(dmsetup status cached)
  ((fields[13] == 0))
}

finish_dm_cache() {
  dm_cache_is_clean && return
  dmsetup --noudevsync suspend cached
  dmsetup reload cached --table "$(cache_table cleaner)"
  dmsetup --noudevsync resume cached
  await dm_cache_is_clean
}

start_tenure() {
  local budget=unlimited
  [[ $cache != *:* ]] || budget=${cache#*:}
  format_cache "$SSD"
  serve_ublk "$SSD" --mode "$mode" --write-budget "$budget" "$cost_flag"
  target=$VOLUME
}

# The stop writes what Tenure still buffers, which counts against it.
finish_tenure() {
  tenure flush --control "$CONTROL" >/dev/null
  stop
}

echo none >"/sys/block/${DISK##*/}/queue/scheduler"
kind=${cache%%:*}
"start_${kind/-/_}"
ssd_before=$(disk_counter "$SSD" written)
mark
tenure replay "$trace" --target "$target" --depth 1 --overwrite --json \
  >/work/replay.json 2>>/run/tenure.log
mark
say "replayed"
"finish_${kind/-/_}"
mark
say "SSD writes: $(($(disk_counter "$SSD" written) - ssd_before))"
