"""The aggregator: enrolment, the job store and gRPC, as a shell around the rounds."""
