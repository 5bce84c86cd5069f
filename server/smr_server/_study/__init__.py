"""Try a study plan out: dummy rows from the plan alone, and its analyses on a throwaway federation."""

ROWS, SITES = 1_000, 3  # Of dummy rows by default: so many at each of so many sites.
