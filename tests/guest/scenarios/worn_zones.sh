# shellcheck shell=bash
# The kernel's null_blk has zones that go offline or read-only on request.
source /src/tests/guest/scenarios/lib.sh

modprobe null_blk nr_devices=0
mount -t configfs none /sys/kernel/config

# Zone 0 has the superblocks, and the log is in zones 1 and 2, of 256 pages each.
new_cache() {
  local setting
  NULLB=/sys/kernel/config/nullb/$1
  ZNS=/dev/$1
  mkdir "$NULLB"
  for setting in size=16 blocksize=4096 memory_backed=1 zoned=1 zone_size=1 power=1; do
    echo "${setting#*=}" >"$NULLB/${setting%=*}"
  done
  format_cache "$ZNS"
}

wear_out() { echo $(($1 * 2048)) >"$NULLB/zone_$2"; }
start() { serve_ublk "$ZNS" --mode write-back --policy lru; }

# commit COUNT writes the same block that often, each time with a page of the log.
commit() {
  head --bytes=4K /dev/urandom >/run/block
  fio --name=commit --filename="$VOLUME" --direct=1 --rw=write --bs=4k --size=4k --loops="$1" \
    --fsync=1 --end_fsync=1 --eta=never --output=/run/fio.log
  dd if=/run/block of="$VOLUME" oflag=direct conv=fsync status=none
}

outlasts_a_crash() {
  crash
  start
  tenure status --json | jq --exit-status '.state == "healthy" and .dirty_bytes > 0' >/dev/null ||
    fail "$1: $(tenure status)"
  cmp --bytes=4K /run/block "$VOLUME"
  say "ok: $1"
}

detach() {
  tenure detach --control "$CONTROL" >/dev/null
  await_exit
}

for wear in offline readonly; do
  new_cache "$wear"
  start
  commit 5
  wear_out 0 "$wear"
  outlasts_a_crash "the zone of the superblocks turns $wear"
  detach
  format_cache "$ZNS"
  start
  commit 5
  outlasts_a_crash "a new cache does without it"
  detach
done

new_cache log
start
commit 5
wear_out 1 readonly
wear_out 2 offline
commit 300
[[ $(grep -c 'takes its place' /run/tenure.log) == 2 ]] || fail "the log did not move twice"
outlasts_a_crash "one zone of the log turns read-only in use, and the other goes offline"
detach
