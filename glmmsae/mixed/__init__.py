"""`fit`, its model and its results, and inference after it."""
