"""Means and totals under the areas' one intercept, with their Taylor MSEs."""
