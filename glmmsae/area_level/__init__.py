"""Area-level models: Fay-Herriot, and any two-level model."""
