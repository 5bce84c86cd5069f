"""What may leave the site, and the record of what did. Start at `gate`."""
