"""What both programs need from the machine: files, SQLite, logs, settings and the command line."""
