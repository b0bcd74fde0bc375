"""Answers to an operator who asks why: `explain`, `trace`, `show tree` and `doctor`."""
