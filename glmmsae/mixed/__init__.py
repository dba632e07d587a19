"""Arrays to estimates: likelihoods, kernels, optimisers and the results class."""
