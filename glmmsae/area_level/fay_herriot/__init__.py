"""`fay_herriot`: the call, its model and results, and the problem that `small_area` makes of them."""

from glmmsae.released_paths import forwarded_to

# Released pickles name these here.
__getattr__ = forwarded_to("glmmsae.area_level.fay_herriot.call", "fay_herriot", "restore")
