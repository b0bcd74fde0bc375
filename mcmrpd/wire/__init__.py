"""Bytes to messages and back. docs/protocol.md specifies the formats."""
