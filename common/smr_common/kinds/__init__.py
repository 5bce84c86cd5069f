"""What each kind of job takes as options, and declares that it may release."""
