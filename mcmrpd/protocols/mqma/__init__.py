"""mQMA: many channels on few trees, which a manager computes within each member's bounds."""
