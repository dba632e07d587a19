"""The engine for any random terms: their layout, and the linear and Laplace likelihoods."""
