# An aggregator behind a load balancer that passes TCP through from port 443, with metrics on.
version: 1
hosts: [smr.example.org]
port: 443
bind: "::"
bind_port: 7443
min_block_rows: 20
certificate_days: 90
heartbeat_seconds: 10
metrics_port: 9464
metrics_bind: "127.0.0.1"
