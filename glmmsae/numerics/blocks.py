"""Named blocks of a vector, so that no caller counts positions."""

from collections.abc import Mapping
from typing import Any, Final

import numpy as np

from glmmsae.runtime.arrays import Floats

SCALAR: Final = None  # as a block's size: one number, which gets no axis of its own


class Blocks:
    """Blocks laid end to end, in the order given. A batch of vectors has them along its last axis.

    >>> blocks = Blocks({"beta": 2, "sd": SCALAR})
    >>> vector = blocks.pack({"beta": np.array([1.0, 2.0]), "sd": 3.0})
    >>> float(blocks.part(vector, "sd"))
    3.0
    """

    def __init__(self, sizes: Mapping[str, int | None]) -> None:
        self.places: dict[str, slice | int] = {}
        self.size = 0
        for name, size in sizes.items():
            if size is SCALAR:
                self.places[name] = self.size
                self.size += 1
            else:
                self.places[name] = slice(self.size, self.size + size)
                self.size += size

    def part(self, vectors: Floats, name: str) -> Any:
        """A view of one block: (..., its size), or (...) for a scalar."""
        place = self.places[name]
        return vectors[place] if vectors.ndim == 1 else vectors[..., place]

    def pack(self, parts: Mapping[str, Any], batch: tuple[int, ...] = ()) -> Floats:
        """The vectors, as (*batch, size). A part that is the same for the whole batch may be given once."""
        vectors = np.empty((*batch, self.size))
        for name, place in self.places.items():
            vectors[(..., place) if batch else place] = parts[name]
        return vectors
