"""What the operator runs by hand. Its output may show paths and values, and stays at the site."""
