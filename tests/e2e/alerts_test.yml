# Cases for `promtool test rules`. Each has series that must fire and a near miss that must not.
rule_files: [../../systemd/alerts.yml]
evaluation_interval: 1m

tests:
  - name: a missed scrape is not an outage
    interval: 1m
    input_series:
      - {series: 'up{job="tenure", instance="a"}', values: '1 0x5'}
      - {series: 'up{job="other", instance="b"}', values: '0x6'}
    alert_rule_test:
      - {eval_time: 2m, alertname: TenureDown, exp_alerts: []}
      - eval_time: 4m
        alertname: TenureDown
        exp_alerts:
          - exp_labels: {severity: critical, job: tenure, instance: a}
            exp_annotations:
              summary: Tenure on a does not answer; I/O to its volumes may be waiting.

  - name: a short trouble is no warning, but a failed volume or a silent disk is critical at once
    interval: 1m
    input_series:
      - {series: 'tenure_state{instance="a", state="degraded"}', values: '1x8'}
      - {series: 'tenure_state{instance="b", state="degraded"}', values: '0 0 0 0 1 1 1 1'}
      - {series: 'tenure_state{instance="c", state="healthy"}', values: '1x8'}
      - {series: 'tenure_volume_state{instance="a", volume="v", state="failed"}', values: '1'}
      - {series: 'tenure_volume_state{instance="a", volume="w", state="failed"}', values: '0'}
      - {series: 'tenure_volume_disk_wait_seconds{instance="a", volume="v"}', values: '45'}
      - {series: 'tenure_volume_disk_wait_seconds{instance="a", volume="w"}', values: '8'}
    alert_rule_test:
      - eval_time: 6m
        alertname: TenureDegraded
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, state: degraded}
            exp_annotations:
              summary: Tenure on a has problems; tenure status lists them.
      - eval_time: 1m
        alertname: TenureVolumeFailed
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, volume: v, state: failed}
            exp_annotations:
              summary: Volume v on a fails requests; tenure status says why.
      - eval_time: 1m
        alertname: TenureDiskSilent
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, volume: v}
            exp_annotations:
              summary: Requests are waiting for the disk of volume v on a.

  - name: a failed SSD is critical only with dirty data
    interval: 1m
    input_series:
      - {series: 'tenure_cache_failed{instance="clean"}', values: '1'}
      - {series: 'tenure_dirty_bytes{instance="clean"}', values: '0'}
      - {series: 'tenure_cache_failed{instance="dirty"}', values: '1'}
      - {series: 'tenure_dirty_bytes{instance="dirty"}', values: '2097152'}
      - {series: 'tenure_cache_failed{instance="well"}', values: '0'}
      - {series: 'tenure_dirty_bytes{instance="well"}', values: '4096'}
    alert_rule_test:
      - eval_time: 1m
        alertname: TenureCacheFailed
        exp_alerts:
          - exp_labels: {severity: warning, instance: clean}
            exp_annotations:
              summary: The SSD of clean is out of service; the disks serve everything.
      - eval_time: 1m
        alertname: TenureDirtyDataUnreachable
        exp_alerts:
          - exp_labels: {severity: critical, instance: dirty}
            exp_annotations:
              summary: The failed SSD of dirty holds 2MiB that the disks lack.

  - name: only new errors of the SSD count
    interval: 1m
    input_series:
      - {series: 'tenure_errors_total{instance="a", kind="flash_checksum"}', values: '3x5 4x5'}
      - {series: 'tenure_errors_total{instance="a", kind="protocol"}', values: '0+1x10'}
    alert_rule_test:
      - {eval_time: 4m, alertname: TenureFlashErrors, exp_alerts: []}
      - eval_time: 8m
        alertname: TenureFlashErrors
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, kind: flash_checksum}
            exp_annotations:
              summary: The SSD of a has flash_checksum errors.

  - name: disk trouble names its volume
    interval: 1m
    input_series:
      - {series: 'tenure_volume_disk_errors_total{instance="a", volume="x"}', values: '0x3 1x3'}
      - {series: 'tenure_volume_disk_errors_total{instance="a", volume="y"}', values: '7x7'}
      - {series: 'tenure_volume_flush_failed{instance="a", volume="x"}', values: '0x7'}
      - {series: 'tenure_volume_flush_failed{instance="a", volume="y"}', values: '1x7'}
    alert_rule_test:
      - {eval_time: 2m, alertname: TenureDiskErrors, exp_alerts: []}
      - eval_time: 6m
        alertname: TenureDiskErrors
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, volume: x}
            exp_annotations:
              summary: The disk of volume x on a fails requests.
      - eval_time: 6m
        alertname: TenureFlushFailed
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, volume: y}
            exp_annotations:
              summary: The disk of volume y on a lost a flush.

  - name: dirty data stays at either bound
    interval: 1m
    input_series:
      - {series: 'tenure_dirty_age_seconds{instance="old"}', values: '400x20'}
      - {series: 'tenure_dirty_age_limit_seconds{instance="old"}', values: '300x20'}
      - {series: 'tenure_dirty_bytes{instance="full"}', values: '99x20'}
      - {series: 'tenure_dirty_allowed_bytes{instance="full"}', values: '100x20'}
      - {series: 'tenure_dirty_bytes{instance="busy"}', values: '90x20'}
      - {series: 'tenure_dirty_allowed_bytes{instance="busy"}', values: '100x20'}
    alert_rule_test:
      - {eval_time: 10m, alertname: TenureDestageBehind, exp_alerts: []}
      - eval_time: 16m
        alertname: TenureDestageBehind
        exp_alerts:
          - exp_labels: {severity: warning, instance: full}
            exp_annotations:
              summary: Writers on full are waiting for the disks to take dirty data.
          - exp_labels: {severity: warning, instance: old}
            exp_annotations:
              summary: Writers on old are waiting for the disks to take dirty data.

  - name: the budget refuses most misses for hours
    interval: 5m
    input_series:
      - {series: 'tenure_admissions_skipped_total{instance="a", reason="budget"}', values: '0+80x100'}
      - {series: 'tenure_block_read_misses_total{instance="a"}', values: '0+100x100'}
      - {series: 'tenure_admissions_skipped_total{instance="b", reason="budget"}', values: '0+20x100'}
      - {series: 'tenure_admissions_skipped_total{instance="b", reason="room"}', values: '0+70x100'}
      - {series: 'tenure_block_read_misses_total{instance="b"}', values: '0+100x100'}
    alert_rule_test:
      - {eval_time: 5h, alertname: TenureWriteBudgetSpent, exp_alerts: []}
      - eval_time: 7h
        alertname: TenureWriteBudgetSpent
        exp_alerts:
          - exp_labels: {severity: info, instance: a}
            exp_annotations:
              summary: The write budget of a keeps most misses out of the cache.

  - name: a short life counts after a day, and on a known endurance
    interval: 1m
    input_series:
      - {series: 'tenure_projected_life_seconds{instance="a", basis="rating"}', values: '1000000x70'}
      - {series: 'tenure_uptime_seconds{instance="a"}', values: '90000+60x70'}
      - {series: 'tenure_projected_life_seconds{instance="new", basis="rating"}', values: '1000000x70'}
      - {series: 'tenure_uptime_seconds{instance="new"}', values: '0+60x70'}
      - {series: 'tenure_projected_life_seconds{instance="guess", basis="assumed"}', values: '1000000x70'}
      - {series: 'tenure_uptime_seconds{instance="guess"}', values: '90000+60x70'}
    alert_rule_test:
      - eval_time: 65m
        alertname: TenureShortProjectedLife
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, basis: rating}
            exp_annotations:
              summary: At this write rate the SSD of a wears out within six months.

  - name: the drive's own figures
    interval: 1m
    input_series:
      - {series: 'tenure_nvme_endurance_used_ratio{instance="a"}', values: '0.93x9'}
      - {series: 'tenure_nvme_endurance_used_ratio{instance="well"}', values: '0.89x9'}
      - {series: 'tenure_nvme_critical_warning{instance="a"}', values: '4x9'}
      - {series: 'tenure_nvme_critical_warning{instance="hot"}', values: '2x9'}
      - {series: 'tenure_nvme_critical_warning{instance="odd"}', values: '32x9'}
      - {series: 'tenure_nvme_critical_warning{instance="well"}', values: '0x9'}
      - {series: 'tenure_nvme_available_spare_ratio{instance="b"}', values: '0.05x9'}
      - {series: 'tenure_nvme_available_spare_threshold_ratio{instance="b"}', values: '0.1x9'}
      - {series: 'tenure_nvme_media_errors_total{instance="a"}', values: '0x4 2x4'}
      - {series: 'tenure_nvme_media_errors_total{instance="well"}', values: '5x9'}
    alert_rule_test:
      - eval_time: 8m
        alertname: TenureSsdWornOut
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The SSD of a has used 93% of its endurance.
      - eval_time: 8m
        alertname: TenureSsdCriticalWarning
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: The SSD of a warns of failure; replace it.
          - exp_labels: {severity: critical, instance: b}
            exp_annotations:
              summary: The SSD of b warns of failure; replace it.
      - eval_time: 8m
        alertname: TenureSsdMediaErrors
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The SSD of a reports new media errors.
      - eval_time: 8m
        alertname: TenureSsdTemperature
        exp_alerts:
          - exp_labels: {severity: warning, instance: hot}
            exp_annotations:
              summary: The SSD of hot is too hot or too cold; check its cooling.
      - eval_time: 8m
        alertname: TenureSsdOtherWarning
        exp_alerts:
          - exp_labels: {severity: warning, instance: odd}
            exp_annotations:
              summary: The SSD of odd gives a warning; see tenure status.

  - name: a certificate is warned of two weeks before it expires
    interval: 1m
    input_series:
      - {series: 'tenure_nbd_tls_certificate_expiry_timestamp_seconds{instance="a"}', values: '1200000x2'}
      - {series: 'tenure_nbd_tls_certificate_expiry_timestamp_seconds{instance="b"}', values: '1220000x2'}
    alert_rule_test:
      - eval_time: 2m
        alertname: TenureCertificateExpiring
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The TLS certificate of a has under 14 days left; renew it and restart Tenure.
