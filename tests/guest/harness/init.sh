#!/busybox sh
# shellcheck shell=sh
# The guest's first process. It builds a root in RAM around the host's /usr, which it can write
# only through an overlay, and hands over to the script or to systemd.
set -e
/busybox mkdir -p /bin /new
/busybox --install -s /bin
for module in /modules/*.ko; do insmod "$module"; done

mount -t tmpfs -o mode=755 root /new
cd /new
mkdir -p dev proc sys run tmp mnt root src work usr var/lib/tenure var/tmp \
  layers/host layers/upper layers/work
share() { mount -t 9p -o "trans=virtio,version=9p2000.L,msize=262144,$3" "$1" "$2"; }
share usr layers/host ro,cache=loose
mount -t overlay -o lowerdir=layers/host,upperdir=layers/upper,workdir=layers/work usr usr
mkdir -p usr/lib/modules
share modules usr/lib/modules ro,cache=loose
share src src ro,cache=loose
share work work rw
for folder in bin sbin lib lib64; do ln -s "usr/$folder" "$folder"; done
ln -s ../run var/run
if [ -e work/tenure ]; then cp work/tenure usr/bin/; else rm -f usr/bin/tenure; fi

cp -a /etc .
echo 'root:x:0:0::/root:/bin/bash' >etc/passwd
printf 'root:x:0:\ndisk:x:6:\n' >etc/group
echo '127.0.0.1 localhost' >etc/hosts
ln -s /proc/self/mounts etc/mtab

mount -t devtmpfs dev dev
mount -t proc proc proc
mount -t sysfs sys sys
ln -s /proc/self/fd dev/fd
exec switch_root /new /bin/bash /src/tests/guest/harness/start.sh
