"""What the daemon needs from Linux. Nothing here knows a protocol."""
