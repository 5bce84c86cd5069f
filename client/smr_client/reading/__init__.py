"""Files in, typed columns out.

A format's reader cuts a file into batches of raw columns. `evidence` counts what the cells look like,
`verdicts` decides each column's kind once all rows are seen, and `conversion` applies that verdict.
"""
