# A strict site. `smr-client join` writes the defaults, with a comment on every key.
version: 1
min_block_rows: 50
min_cell_rows: 5
allowed_columns: [age, sex, stage, admitted, relapse]
methods: [smr-exact]
analysts: ["key:0123456789abcdef0123456789abcdef"]
approval: manual
max_jobs_per_day: 20
