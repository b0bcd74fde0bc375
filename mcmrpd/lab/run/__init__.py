"""Making things happen in a lab: its scenario, or traffic by hand."""
