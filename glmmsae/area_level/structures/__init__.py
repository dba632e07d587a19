"""What an area-level model offers on arrays, and the models with independent effects."""
