"""What can be done with a finished fit: reports, files, predictions and comparisons."""
