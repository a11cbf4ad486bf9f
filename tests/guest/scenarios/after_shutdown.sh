# shellcheck shell=bash
# The boot after systemd.sh: the filesystem was unmounted and the daemon stopped, in that order.
source /src/tests/guest/scenarios/lib.sh

serve_ublk "$SSD" --metrics 127.0.0.1:9477
curl --silent http://127.0.0.1:9477/metrics >/run/metrics
grep --quiet '^tenure_recovery_unclean 0' /run/metrics || fail "the daemon did not stop cleanly"
dumpe2fs -h "$VOLUME" >/run/superblock 2>&1
if grep needs_recovery /run/superblock; then fail "the filesystem was not unmounted"; fi
check_filesystem ext4 "$VOLUME"
mount "$VOLUME" /mnt
[[ $(cksum </mnt/unsynced) == "$(</work/unsynced.cksum)" ]] || fail "the last write was lost"
umount /mnt
stop
say "ok: the shutdown was clean"
