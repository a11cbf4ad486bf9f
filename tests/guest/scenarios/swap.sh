# shellcheck shell=bash
# More than the guest's memory goes through tmpfs, and so to swap on a volume, and comes back.
source /src/tests/guest/scenarios/lib.sh

mkswap --quiet "$DISK"
tenure format --cache "$SSD" --container-size 256KiB --shards 2 >/dev/null
serve_ublk "$SSD" --threads 2
swapon "$VOLUME"
mount -t tmpfs -o size=500M tmpfs /mnt
head --bytes=1M /usr/bin/tenure >/run/piece
for n in {1..8}; do
  cat /run/piece{,,,,,,,,,}{,,,} >"/mnt/$n"
  say "wrote $((n * 40)) MiB"
done
(($(disk_counter "$VOLUME" written) > 50 << 20)) || fail "too little was swapped out"
for n in 1 2 3 4; do cmp "/mnt/$n" "/mnt/$((n + 4))"; done
umount /mnt
swapoff "$VOLUME"
stop
say "ok: swap on a volume"
