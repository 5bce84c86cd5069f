# A strict site. `smr-client join` writes the defaults, with a comment on every key.
version: 1
min_block_rows: 50
min_cell_rows: 5
allowed_columns: [age, sex, stage, admitted, relapse]
kinds: [columns, describe, glm, cox]
expressions: conventional
methods: [smr-exact]
analysts: ["key:0123456789abcdef0123456789abcdef"]
approval: manual
# Copy the program from examples/.
notify: [/opt/smr/bin/python, /opt/smr/notify_by_mail.py, operator@example.org]
max_jobs_per_day: 20
