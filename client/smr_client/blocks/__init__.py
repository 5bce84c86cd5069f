"""Cut rows into blocks that obey the disclosure rules. Mathematics only: no files."""
