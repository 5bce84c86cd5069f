"""Tables and tests that every kind of model shares. Mathematics only."""
