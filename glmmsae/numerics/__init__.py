"""Optimisers, quadrature and linear algebra that know nothing of models."""
