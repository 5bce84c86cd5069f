"""From a question to a proposed release. The daemon, `preview` and the tests all run `pipeline.Pipeline`."""
