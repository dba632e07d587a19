"""The survey's design, and estimates from it alone."""
