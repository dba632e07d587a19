"""The fast engine for two nested intercepts."""

from glmmsae.released_paths import retired_class

__getattr__ = retired_class  # released pickles name classes here
