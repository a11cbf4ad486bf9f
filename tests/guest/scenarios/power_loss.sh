# shellcheck shell=bash
# Arguments: first|next|last FILESYSTEM MODE
# One boot of a series. It checks what the boots before it synced, then writes until it is killed.
source /src/tests/guest/scenarios/lib.sh
boot=$1 filesystem=$2 mode=$3

synced_files() { python3 -S "$SCENARIOS/synced_files.py" "$1" /mnt /work/journal; }

[[ $boot != first ]] || format_cache "$SSD"
serve_ublk "$SSD" --mode "$mode"
[[ $boot != first ]] || make_filesystem "$filesystem" "$VOLUME"
modprobe "$filesystem"
mount -t "$filesystem" "$VOLUME" /mnt
synced_files verify
[[ $boot == last ]] || synced_files write

umount /mnt
tenure flush --control "$CONTROL" >/dev/null
stop
tenure check --cache "$SSD" >/dev/null
check_filesystem "$filesystem" "$DISK"
mount -t "$filesystem" -o ro "$DISK" /mnt
synced_files verify
say "ok: the bare disk too"
