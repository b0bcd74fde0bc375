"""CoSLSP, the class-of-service link-state protocol."""
