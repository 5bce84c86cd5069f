"""The columns that each site permits, with their kinds."""
