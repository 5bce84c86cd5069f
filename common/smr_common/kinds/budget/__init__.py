"""What is left of each site's privacy budget."""
