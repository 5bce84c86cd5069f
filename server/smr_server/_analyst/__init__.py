"""The analyst's end of the connection."""
