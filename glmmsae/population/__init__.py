"""What is known of the population, read into cells for each area."""
