# shellcheck shell=bash
# On a kernel without ublk, the error of --ublk gives an nbd-client command, and that one works.
source /src/tests/guest/scenarios/lib.sh

[[ ! -e /dev/ublk-control ]] || fail "this kernel has ublk"
format_cache "$SSD"
if tenure serve --cache "$SSD" --backing "data=$DISK" --state-dir /var/lib/tenure --ublk \
  --nbd unix:/run/nbd.sock 2>/run/error; then fail "--ublk worked without ublk"; fi
cat /run/error
read -r -a advice < <(grep --only-matching 'nbd-client .*/dev/nbd[0-9][^`'\'']*' /run/error)

serve "$SSD" --mode write-back --nbd unix:/run/nbd.sock
modprobe nbd
"${advice[@]}"
make_filesystem ext4 /dev/nbd0
mount /dev/nbd0 /mnt
fio --name=job --directory=/mnt --direct=1 --rw=randwrite --bsrange=4k-256k --size=12M \
  --ioengine=libaio --iodepth=16 --fsync=32 --verify=crc32c --verify_fatal=1 \
  --verify_state_save=0 --eta=never --output=/run/fio.log
fstrim /mnt
before=$(list_files)
umount /mnt
nbd-client -d /dev/nbd0
tenure flush --control "$CONTROL" >/dev/null
stop

check_filesystem ext4 "$DISK"
mount -o ro "$DISK" /mnt
[[ $(list_files) == "$before" ]] || fail "the bare disk has other files"
say "ok: ext4 through nbd-client on Linux $(uname -r)"
