"""Find the rows that a job would single out, alone or with released jobs. No I/O: the gate decides and records."""
