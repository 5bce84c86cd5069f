bind: 127.0.0.1
certificate_days: 365
heartbeat_seconds: 10
hosts:
- 127.0.0.1
metrics_bind: 127.0.0.1
min_block_rows: 20
port: 24128
version: 1
