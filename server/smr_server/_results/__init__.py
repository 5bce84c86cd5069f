"""Results as typed values, and as text. It imports no NumPy, so that `fit` starts quickly."""
