"""A Table 1 from sums with noise: `describe --epsilon`."""
