"""The long-running site: it dials the aggregator, and answers requests through the gate."""
