"""The best predictor of any indicator under any random terms: the plain route and the fast ones."""
