"""What each kind of job computes from a site's rows."""
