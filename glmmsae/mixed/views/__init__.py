"""What is shown of a fit: summaries, pictures, checks and marginal means."""
