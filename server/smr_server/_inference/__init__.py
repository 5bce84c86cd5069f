"""From the last round to the table, tests and warnings. Mathematics only."""
