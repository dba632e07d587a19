"""Checks glmmsae's fits against R, through rpy2. See docs/from-r.md."""

from r_compare.comparison import Comparison
from r_compare.direct import compare_direct
from r_compare.fay_herriot import compare_fay_herriot
from r_compare.mixed import compare, compare_fit, to_r
from r_compare.saved import compare_rds
from r_compare.session import RError, RNotAvailable, r_available, r_dataset

__all__ = [
    "Comparison",
    "RError",
    "RNotAvailable",
    "compare",
    "compare_direct",
    "compare_fay_herriot",
    "compare_fit",
    "compare_rds",
    "r_available",
    "r_dataset",
    "to_r",
]
