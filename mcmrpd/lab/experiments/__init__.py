"""The papers' experiments, with the daemon's own code. docs/results.md has what they find."""
