"""Each kind of job's rounds at the aggregator, its result and its report."""
