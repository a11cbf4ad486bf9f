# shellcheck shell=bash
# Arguments: CACHE:FILESYSTEM:MODE..., where CACHE is ssd or zns, perhaps followed by -shards or -mirror.
# A filesystem on the ublk device passes fio's verification and fstrim. After a detach the bare
# disk passes fsck, and has the same files.
source /src/tests/guest/scenarios/lib.sh

verified_fio() {
  fio --directory=/mnt --verify=crc32c --verify_fatal=1 --verify_state_save=0 --ioengine=libaio \
    --eta=never --output=/run/fio.log --group_reporting \
    --name=direct --direct=1 --rw=randwrite --bsrange=512-128k --size=12M --iodepth=16 --fsync=64 \
    --name=buffered --rw=randwrite --bs=64k --size=12M --end_fsync=1 \
    --name=large --direct=1 --rw=write --bs=1M --size=24M --iodepth=4 ||
    fail "fio: $(cat /run/fio.log)"
}

test_case() {
  local kind filesystem mode cache size before discarded layout=() serving=()
  IFS=: read -r kind filesystem mode <<<"$1"
  if [[ $kind == zns* ]]; then cache=$ZNS size=56MiB; else cache=$SSD size=24MiB; fi
  [[ $kind == zns-* ]] && size=88MiB
  [[ $kind == *-* ]] && layout=(--shards 2) serving=(--threads 2)
  [[ $kind == *-mirror ]] && layout+=(--mirror --cache /run/twin) serving+=(--cache /run/twin)

  blkdiscard --force "$DISK" 2>/dev/null
  format_cache "$cache" --size "$size" "${layout[@]}"
  # LRU admits everything, which keeps the garbage collector busy.
  serve_ublk "$cache" --mode "$mode" --policy lru "${serving[@]}"
  make_filesystem "$filesystem" "$VOLUME"
  mount -t "$filesystem" "$VOLUME" /mnt
  verified_fio

  rm /mnt/large.*
  sync --file-system /mnt
  before=$(list_files)
  discarded=$(disk_counter "$DISK" discarded)
  fstrim /mnt
  (($(disk_counter "$DISK" discarded) > discarded)) || fail "fstrim did not reach the disk"
  [[ $(list_files) == "$before" ]] || fail "fstrim changed a file"

  # Left dirty for the detach to write out.
  dd if=/usr/bin/tenure of=/mnt/last bs=64k count=32 conv=fsync status=none
  before=$(list_files)
  umount /mnt
  # A cache that had dropped out, or never filled, would pass all the rest.
  tenure status --control "$CONTROL" --json |
    jq --exit-status '.erasures > 0 and .block_read_hits > 0 and all(.ssds[]; .state == "in_service")' >/dev/null
  tenure detach --control "$CONTROL" >/dev/null 2>>/run/tenure.log
  await_exit

  check_filesystem "$filesystem" "$DISK"
  mount -t "$filesystem" -o ro "$DISK" /mnt
  [[ $(list_files) == "$before" ]] || fail "the bare disk has other files"
  umount /mnt
  say "ok $1"
}

for case; do test_case "$case"; done
