"""Path computation. Pure functions of a link-state database."""
