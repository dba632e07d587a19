"""Arrays in, estimates out: families, likelihoods, kernels and optimisers. No pandas."""
