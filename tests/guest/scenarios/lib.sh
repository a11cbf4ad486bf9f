# shellcheck shell=bash disable=SC2034
# Sourced by every script that runs in a guest. It sets $SSD, $ZNS, $DISK and $STATE_DISK.
set -eEuo pipefail
shopt -s inherit_errexit
trap 'echo "FAILED at ${BASH_SOURCE[0]##*/}:$LINENO: $BASH_COMMAND"' ERR
trap '(($? == 0)) || { tail -n 30 /run/tenure.log 2>/dev/null; dmesg | tail -n 15; }' EXIT

SCENARIOS=/src/tests/guest/scenarios
CONTROL=/run/control.sock
VOLUME=/dev/tenure/data

say() { echo "[${SECONDS}s] $*"; }

fail() {
  echo "FAILED: $*"
  exit 1
}

# Polls a command until it succeeds. The limit only ends a hang; it is no speed test.
await() {
  local limit=$((SECONDS + 240))
  until "$@"; do
    ((SECONDS < limit)) || fail "never happened: $*"
    sleep 0.2
  done
}

# The kernel's names for disks change from boot to boot; their serial numbers do not.
has_disk() {
  local file serial
  for file in /sys/block/vd*/serial /sys/block/nvme*n1/device/serial; do
    serial=
    [[ -e $file ]] && { read -r serial <"$file" || true; }
    [[ $serial == "$1" ]] || continue
    file=${file#/sys/block/}
    printf -v "$2" /dev/%s "${file%%/*}"
    [[ -b ${!2} ]]
    return
  done
  return 1
}

find_disks() {
  await has_disk ssd SSD
  await has_disk zns ZNS
  await has_disk disk DISK
  await has_disk state STATE_DISK
}

is_ready() {
  kill -0 "$daemon" || fail "the daemon ended"
  [[ -S $CONTROL ]] && tenure status --control "$CONTROL" >/dev/null 2>&1
}

# serve CACHE FLAG... starts a daemon for the volume "data" and sets $daemon.
serve() {
  tenure serve --cache "$1" --backing "data=$DISK" --control "$CONTROL" \
    --state-dir /var/lib/tenure "${@:2}" 2>>/run/tenure.log &
  daemon=$!
  await is_ready
}

serve_ublk() {
  serve "$@" --ublk
  await test -b "$VOLUME"
}

await_exit() { wait "$daemon"; }

stop() {
  kill -TERM "$daemon"
  await_exit
}

crash() {
  kill -KILL "$daemon"
  wait "$daemon" 2>/dev/null || true
}

no_device_is_left() {
  local nodes='/dev/ublk[bc]*'
  # There a device that was failed keeps its number.
  [[ $(uname -r) != 6.1.* ]] || nodes='/dev/ublkb*'
  if compgen -G "$nodes" || [[ -L $VOLUME ]]; then fail "a device was left behind"; fi
}

format_cache() {
  [[ $1 == "$ZNS" ]] || set -- "$@" --container-size 256KiB
  tenure format --force --cache "$@" >/dev/null
}

make_filesystem() {
  case $1 in
    ext4) mkfs.ext4 -q -F -b 4096 -N 2048 -J size=4 "$2" ;;
    xfs) modprobe xfs && mkfs.xfs -q -f "$2" ;;
  esac
}

check_filesystem() {
  case $1 in
    ext4) e2fsck -f -n "$2" ;;
    xfs) xfs_repair -n "$2" ;;
  esac >/run/fsck.log 2>&1 || fail "fsck of $2: $(cat /run/fsck.log)"
}

# Prints a CRC of every file in /mnt, read past the page cache.
list_files() {
  local file
  for file in /mnt/*; do
    [[ -d $file ]] || echo "$file $(dd if="$file" iflag=direct bs=1M status=none | cksum)"
  done
}

# disk_counter DEVICE read|written|discarded|flushes prints bytes, or a count, as the kernel has it.
disk_counter() {
  local fields device
  device=$(realpath "$1")
  read -r -a fields <"/sys/block/${device##*/}/stat"
  case $2 in
    read) echo $((fields[2] * 512)) ;;
    written) echo $((fields[6] * 512)) ;;
    discarded) echo $((fields[13] * 512)) ;;
    flushes) echo "${fields[15]}" ;;
  esac
}

# Each takes an emulated CPU seconds.
mask_needless_units() {
  systemctl --quiet mask ldconfig systemd-sysusers systemd-hwdb-update systemd-firstboot \
    systemd-journal-catalog-update systemd-tmpfiles-setup systemd-tmpfiles-setup-dev \
    modprobe@{fuse,loop,configfs,drm,efi_pstore,dm_mod} dev-{mqueue,hugepages}.mount \
    sys-kernel-{debug,tracing}.mount systemd-{random-seed,update-utmp,journal-flush,sysctl}
}

# Has fio write and verify a file in /mnt until end_load.
start_load() {
  rm -f /mnt/busy.* /run/enough
  (
    until [[ -e /run/enough ]]; do
      # New data each time, so that the last round's cannot pass for it.
      fio --name=busy --directory=/mnt --direct=1 --rw=randwrite --bs=16k --size=4M \
        --randseed="$RANDOM" --ioengine=libaio --iodepth=8 --verify=crc32c --verify_fatal=1 \
        --verify_state_save=0 --eta=never --output=/run/fio.log
    done
  ) &
  load=$!
}

load_has_written() {
  kill -0 "$load" || fail "fio has ended: $(cat /run/fio.log)"
  (($(disk_counter "$VOLUME" written) > $1))
}

# await_load BYTES lets it write that much more.
await_load() { await load_has_written $(($(disk_counter "$VOLUME" written) + $1)); }

end_load() {
  touch /run/enough
  wait "$load" || fail "fio has failed: $(cat /run/fio.log)"
}

if [[ ! -d /run/systemd/system && ${1:-} != install ]]; then
  find_disks
  mount -t ext4 "$STATE_DISK" /var/lib/tenure
  modprobe --quiet ublk_drv || true
fi
