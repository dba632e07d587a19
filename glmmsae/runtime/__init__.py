"""Compiling, workers, random streams, muting, limits and array aliases."""
