"""The simulation study of Li and Yang, run on the product's own functions."""
