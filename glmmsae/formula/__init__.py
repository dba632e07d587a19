"""Text and a frame to arrays, as R would build them."""
