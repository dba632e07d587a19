"""The fast engines for one random intercept."""
