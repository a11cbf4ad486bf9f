# shellcheck shell=bash
# The drive's identity and SMART figures agree with nvme-cli's, and a real Prometheus answers the
# dashboard's queries from them.
source /src/tests/guest/scenarios/lib.sh
address=127.0.0.1:9477

scrape() { curl --silent --fail "http://$address/metrics" >/run/metrics; }

# expect METRIC FILE JQ-EXPRESSION
expect() {
  local ours theirs
  ours=$(awk -v name="tenure_nvme_$1" '$1 == name {print $2}' /run/metrics)
  theirs=$(jq "$3" "$2")
  awk -v a="$ours" -v b="$theirs" 'BEGIN {exit !(a != "" && a + 0 == b + 0)}' ||
    fail "$1 is '$ours', and nvme-cli says $theirs"
  say "$1 = $ours"
}

# The daemon reads the log every few seconds, so its figure catches up once the drive is idle.
has_caught_up() {
  scrape
  nvme smart-log "$SSD" --output-format=json >/run/smart.json
  (expect host_written_bytes_total /run/smart.json '(.data_units_written | tonumber) * 512000' &&
    expect host_read_bytes_total /run/smart.json '(.data_units_read | tonumber) * 512000') \
    >/run/counters || { sleep 2 && false; }
}

format_cache "$SSD"
serve_ublk "$SSD" --metrics "$address" --mode write-back --write-budget 100MiB/s --policy lru
dd if=/dev/zero of="$VOLUME" bs=256k count=12 oflag=direct conv=fsync status=none
dd if="$VOLUME" of=/dev/null bs=256k count=64 iflag=direct status=none
tenure flush --control "$CONTROL" >/dev/null

await has_caught_up
cat /run/counters
jq --exit-status '.data_units_written | tonumber > 5' /run/smart.json >/dev/null
expect critical_warning /run/smart.json .critical_warning
expect endurance_used_ratio /run/smart.json '.percent_used / 100'
expect available_spare_ratio /run/smart.json '.avail_spare / 100'
expect temperature_celsius /run/smart.json '.temperature - 273'
expect media_errors_total /run/smart.json .media_errors\|tonumber
nvme id-ns "$SSD" --output-format=json >/run/namespace.json
expect write_granularity_bytes /run/namespace.json '(.npwg + 1) * pow(2; .lbafs[.flbas].ds)'

model=$(nvme id-ctrl "$SSD" --output-format=json | jq --raw-output '.mn | sub(" +$"; "")')
grep --quiet "^tenure_nvme_info.*model=\"$model\".*serial=\"ssd\"" /run/metrics
tenure status --control "$CONTROL" | tee /run/status
grep --quiet "$model" /run/status

# QEMU's drive has neither log of media writes, and life is projected only after an hour.
missing=$(python3 /src/tests/e2e/dashboard.py "$address" | sed /projected_life/d)
[[ $missing == 'rate(tenure_nvme_media_written_bytes_total{instance="$instance"}[1h])' ]] ||
  fail "queries without an answer: $missing"
stop

tenure replay zipf:objects=2000,requests=2000 --cache "$SSD" --backing "$DISK" --overwrite \
  >/run/report 2>>/run/tenure.log
grep "$model" /run/report
say "ok: SMART agrees with nvme-cli, and Prometheus answers the dashboard"
