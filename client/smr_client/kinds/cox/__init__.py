"""A Cox model, stratified by site so that every risk set stays at home."""
