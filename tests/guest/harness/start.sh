# shellcheck shell=bash
# Runs the test's script, directly or as a systemd unit, records its status and powers off.
export PATH=/usr/sbin:/usr/bin HOME=/root PYTHONDONTWRITEBYTECODE=1 SYSTEMD_COLORS=0 PAGER=cat

run_script() {
  mapfile -t arguments </work/arguments
  (cd /work && bash script.sh "${arguments[@]}")
  echo $? >/work/status
}

if (($$ != 1)); then
  run_script
  exec systemctl start poweroff.target --job-mode=replace-irreversibly --no-block
elif [[ $GUEST_INIT == systemd ]]; then
  # The script is called once before systemd starts, to install things.
  bash /work/script.sh install || { echo 1 >/work/status && busybox poweroff -f; }
  echo 0123456789abcdef0123456789abcdef >/etc/machine-id
  mkdir -p /etc/systemd/system
  cat >/etc/systemd/system/guest-test.service <<UNIT
[Unit]
Wants=local-fs.target
After=local-fs.target
[Service]
ExecStart=/bin/bash $0
StandardOutput=tty
UNIT
  # An emulated CPU on a busy host can miss the usual limits.
  printf '[Manager]\nDefaultTimeoutStartSec=10min\nDefaultDeviceTimeoutSec=10min\n' \
    >/etc/systemd/system.conf
  exec /lib/systemd/systemd --unit=guest-test.service --show-status=error
else
  busybox ip link set lo up
  modprobe --all virtio_blk nvme crc32c_generic ext4
  run_script
  busybox poweroff -f -n
fi
