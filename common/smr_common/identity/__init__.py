"""Keys, invites, and the mutual TLS connection that they open."""
