# Raised whenever a default or the stored format changes.
__version__ = "0.2.0"
