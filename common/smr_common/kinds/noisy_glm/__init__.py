"""A GLM from sums with noise: `fit --epsilon`."""
