"""From typed columns to the rows of a model and its design matrix. Mathematics only: no files."""
