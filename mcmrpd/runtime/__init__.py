"""What every protocol runs on: time, timers, the event bus, the log, and reliable streams."""
