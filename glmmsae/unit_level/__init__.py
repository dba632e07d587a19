"""A mixed model and a population joined into a problem: samplers, predictors and their kernels."""
