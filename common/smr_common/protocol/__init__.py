"""Jobs, questions and answers as plain values, and their signed form on the wire."""
