"""Any two-level model, from its two distributions."""

from glmmsae.released_paths import forwarded_to

# Released pickles name these here.
__getattr__ = forwarded_to(
    "glmmsae.area_level.two_level.model", "TwoLevelModel", "TwoLevelResults", "restore", "restore_model"
)
