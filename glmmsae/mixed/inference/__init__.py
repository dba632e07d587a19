"""Tests, intervals and model choice after a fit."""
