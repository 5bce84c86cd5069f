"""A job as a pure function of the sites' replies: no gRPC, no files."""
