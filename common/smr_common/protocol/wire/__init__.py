"""Signed bytes in, trusted values out, and back. Protobuf payload types stop here."""
