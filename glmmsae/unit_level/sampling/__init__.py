"""The sample's side of a unit-level problem: drawing samples and fitting them again."""
