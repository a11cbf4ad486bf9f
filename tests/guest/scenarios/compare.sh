# shellcheck shell=bash
# Arguments: TRACE CACHE, where CACHE is bcache, dm-cache, tenure or tenure:BUDGET.
# Replays the trace at depth 1 through that cache in write-through, with the whole SSD to use, and
# prints a row of the kernel's counters.
source /src/tests/guest/scenarios/lib.sh
trace=$1 cache=$2

start_bcache() {
  local set
  modprobe bcache
  make-bcache --bucket 64k --cache "$SSD" --bdev "$DISK" >/dev/null
  echo "$SSD" >/sys/fs/bcache/register
  echo "$DISK" >/sys/fs/bcache/register
  target=/dev/bcache0
  await grep --quiet clean /sys/block/bcache0/bcache/state
  # It would take an emulated SSD for a congested one, and go around it.
  for set in /sys/fs/bcache/*-*; do
    echo 0 >"$set/congested_read_threshold_us"
    echo 0 >"$set/congested_write_threshold_us"
  done
}

start_dm_cache() {
  local metadata=8192 chunk=64 data
  modprobe --all dm-cache dm-cache-smq
  data=$(($(blockdev --getsz "$SSD") - metadata))
  map metadata "0 $metadata linear $SSD 0"
  map data "0 $data linear $SSD $metadata"
  map cached "0 $(blockdev --getsz "$DISK") cache /dev/mapper/metadata /dev/mapper/data $DISK \
    $chunk 2 metadata2 writethrough smq 0"
  target=/dev/mapper/cached
}

map() {
  dmsetup --noudevsync create "$1" --table "$2"
  dmsetup mknodes "$1"
}

case $cache in
  bcache) start_bcache ;;
  dm-cache) start_dm_cache ;;
  tenure*)
    format_cache "$SSD"
    budget=unlimited
    [[ $cache != *:* ]] || budget=${cache#*:}
    serve_ublk "$SSD" --write-budget "$budget"
    target=$VOLUME
    ;;
esac

disk_before=$(disk_counter "$DISK" read)
ssd_before=$(disk_counter "$SSD" written)
tenure replay "$trace" --target "$target" --depth 1 --overwrite --json \
  >/work/replay.json 2>>/run/tenure.log
# The stop writes what Tenure still buffers, which counts against it.
[[ $cache != tenure* ]] || stop

echo "result $cache $(($(disk_counter "$DISK" read) - disk_before))" \
  "$(($(disk_counter "$SSD" written) - ssd_before))"
