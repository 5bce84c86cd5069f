"""Notice that site.db has forgotten what the site released, and go on only when the operator has said why."""
