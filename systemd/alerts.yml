# Prometheus alert rules. TenureDown expects the scrape job to be named "tenure".
groups:
  - name: tenure
    rules:
      - alert: TenureDown
        expr: up{job="tenure"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Tenure on {{ $labels.instance }} does not answer; I/O to its volumes may be waiting.

      - alert: TenureDegraded
        expr: tenure_state{state="degraded"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Tenure on {{ $labels.instance }} has problems; tenure status lists them.

      - alert: TenureVolumeFailed
        expr: tenure_volume_state{state="failed"} == 1
        labels: {severity: critical}
        annotations:
          summary: Volume {{ $labels.volume }} on {{ $labels.instance }} fails requests; tenure status says why.

      - alert: TenureDiskSilent
        expr: tenure_volume_disk_wait_seconds > 30
        labels: {severity: critical}
        annotations:
          summary: Requests are waiting for the disk of volume {{ $labels.volume }} on {{ $labels.instance }}.

      - alert: TenureCacheFailed
        expr: tenure_cache_failed == 1 and tenure_dirty_bytes == 0
        labels: {severity: warning}
        annotations:
          summary: The SSD of {{ $labels.instance }} is out of service; the disks serve everything.

      - alert: TenureDirtyDataUnreachable
        expr: tenure_dirty_bytes > 0 and tenure_cache_failed == 1
        labels: {severity: critical}
        annotations:
          summary: The failed SSD of {{ $labels.instance }} holds {{ $value | humanize1024 }}B that the disks lack.

      - alert: TenureFlashErrors
        expr: increase(tenure_errors_total{kind=~"flash_io|flash_checksum"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The SSD of {{ $labels.instance }} has {{ $labels.kind }} errors.

      - alert: TenureDiskErrors
        expr: increase(tenure_volume_disk_errors_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The disk of volume {{ $labels.volume }} on {{ $labels.instance }} fails requests.

      - alert: TenureFlushFailed
        expr: tenure_volume_flush_failed == 1
        labels: {severity: critical}
        annotations:
          summary: The disk of volume {{ $labels.volume }} on {{ $labels.instance }} lost a flush.

      - alert: TenureDestageBehind
        expr: >
          tenure_dirty_age_seconds > tenure_dirty_age_limit_seconds
          or tenure_dirty_bytes > 0.95 * tenure_dirty_allowed_bytes
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Writers on {{ $labels.instance }} are waiting for the disks to take dirty data.

      - alert: TenureWriteBudgetSpent
        # Blocks that the policy wanted and the budget refused, against blocks read from the disks.
        expr: >
          sum without (reason) (rate(tenure_admissions_skipped_total{reason="budget"}[1h]))
          > 0.5 * rate(tenure_block_read_misses_total[1h])
        for: 6h
        labels: {severity: info}
        annotations:
          summary: The write budget of {{ $labels.instance }} keeps most misses out of the cache.

      - alert: TenureShortProjectedLife
        # The mean write rate means little while the cache is first filling.
        expr: >
          tenure_projected_life_seconds{basis!="assumed"} < 180 * 86400
          and ignoring (basis) tenure_uptime_seconds > 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: At this write rate the SSD of {{ $labels.instance }} wears out within six months.

      - alert: TenureSsdWornOut
        expr: tenure_nvme_endurance_used_ratio >= 0.9
        labels: {severity: warning}
        annotations:
          summary: The SSD of {{ $labels.instance }} has used {{ $value | humanizePercentage }} of its endurance.

      - alert: TenureSsdCriticalWarning
        expr: >
          tenure_nvme_critical_warning % 2 == 1
          or tenure_nvme_critical_warning % 32 >= 4
          or tenure_nvme_available_spare_ratio < tenure_nvme_available_spare_threshold_ratio
        labels: {severity: critical}
        annotations:
          summary: The SSD of {{ $labels.instance }} warns of failure; replace it.

      - alert: TenureSsdTemperature
        expr: tenure_nvme_critical_warning % 4 >= 2
        labels: {severity: warning}
        annotations:
          summary: The SSD of {{ $labels.instance }} is too hot or too cold; check its cooling.

      - alert: TenureSsdOtherWarning
        expr: tenure_nvme_critical_warning >= 32
        labels: {severity: warning}
        annotations:
          summary: The SSD of {{ $labels.instance }} gives a warning; see tenure status.

      - alert: TenureSsdMediaErrors
        expr: increase(tenure_nvme_media_errors_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: The SSD of {{ $labels.instance }} reports new media errors.

      - alert: TenureCertificateExpiring
        expr: tenure_nbd_tls_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: The TLS certificate of {{ $labels.instance }} has under 14 days left; renew it and restart Tenure.
