# What this site lets out. The daemon reads this file for every request, so a change holds at once.
# A key that is left out has the value shown here. A misspelt key is an error.
version: 1

# --- Blocks. One that breaks a rule merges with a neighbour; if the whole site does, it refuses. ---

# The fewest rows behind any representative. A block of one row would be that row.
min_block_rows: 20

# Each of several blocks has this many rows for each of the model's parameters; a small site makes a single block.
# From smaller ones, someone who knows the covariates can solve the binary outcomes. 0 turns this off.
min_block_rows_per_parameter: 10

# In a block, each factor level and each class of a binary response has no rows or at least this many.
# A job whose rows differ from an earlier job's by fewer than this waits for you.
min_cell_rows: 3

# The largest share that one row may hold of a block's weights or residuals. Checked in every round.
max_row_share: 0.3333333333333333

# --- Models ---

# The largest leverage of any row. A leverage of 1 means that the formula singles the row out.
max_leverage: 0.9

# The model may have one parameter for this many rows.
min_rows_per_parameter: 3

# A factor with more levels than this is taken for an identifier, and refused.
max_levels: 200

# conventional: a job with an unusual expression waits for you, whatever the rows. Once you approve, that analyst may
#   use the expression again. And once five of an analyst's jobs with numbers of their own have been held or refused
#   because of your rows within 30 days, all such jobs of theirs wait.
# any: neither. An analyst can then read a person's values with an expression built for that. A home made by release
#   0.2.0 or earlier has this until you set the key.
expressions: conventional

# A job waits for you if its expressions or its filter single out a row, alone or together with earlier jobs.
check_expressions: true

# Where two terms cross, a row that is alone in its cell can be read from the model's sums.
#   few:  a job waits if such a cell is a thin one of the analyst's making, or over 10 rows and 2% are alone.
#   none: a job waits if any row is alone. Expect that of many honest jobs at a small site.
#   any:  no job waits. `smr-client audit` counts these rows whatever you choose.
# So can a row between two jobs' near cut-offs: with `few`, a job waits from the third such row on.
# So can a small group of a rare size in a model with a random intercept. There the job is refused, not held.
lone_rows: few

# The columns that a job may use; an empty list allows all. Case and spacing do not matter, and * is a
# wildcard. Use the study's names if dataset.yaml renames columns.
allowed_columns: []

# Columns that no job may use, and whose names are never told. For example: [name, "*_id", postcode]
denied_columns: []

# studies: the site answers on its rows only the analyses of a study that you have approved. See `smr-client study`.
# any: it answers single jobs too.
jobs: any

# The kinds of job that the site answers; an empty list allows all. For example: [columns, glm, cox]
# Models: glm, cox, mixed, negative_binomial, ordinal, multinomial.
# Others: columns, describe, survival, evaluate, margins, budget.
# Any model allows moments too, glm allows noisy_glm, and describe allows private_describe.
# A formula with `.` needs columns, and a spline whose knots are not given needs describe.
kinds: []

# Add median and midpoint only if you accept that they send values from your data.
methods: [smr-exact, smr, mr]

# --- People ---

# Who may run jobs: names, or fingerprints such as "key:0123..." from `smr-server whoami`. An empty list
# allows any analyst. Unless it is listed here, a key that was not in the invite waits for you once.
analysts: []

# automatic, or manual to review every job with `smr-client pending`, `approve` and `deny`.
# The approval of a study covers its jobs.
approval: automatic

# A program to run, with its arguments and no shell, when a job or a study begins to wait for you.
# It reads one line of JSON.
# For example: [/opt/smr/bin/python, /opt/smr/notify_by_mail.py, you@example.org]
notify: []

# --- Amounts ---

max_rounds: 15

# In any 24 hours. Refused jobs count too.
max_jobs_per_day: 100

# --- Noise: jobs with --epsilon. They need `pip install opendp`. ---

# With a budget, the site answers only such jobs, and all of them together are differentially private within it.
# `smr-client budget` shows what is left.
# privacy_budget: {epsilon: 3, delta: 1.0e-6}

# Without a budget: once such jobs together pass this epsilon, each waits for you. No rule on rows guards them.
epsilon_before_review: 10

# In a pool the members share the noise. It must be enough even if this many tell the aggregator theirs.
min_colluders: 1
