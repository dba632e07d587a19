"""Populations, predictors, indicators and the result table."""
