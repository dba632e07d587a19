"""Files and frames to columns; what a label is, and when two are the same."""
