"""Which engine fits which model."""

from glmmsae.engines.general.engine import GeneralEngine
from glmmsae.engines.inputs import Engine, Inputs
from glmmsae.engines.intercept.engine import InterceptEngine, has_intercept_kernel
from glmmsae.engines.intercept.nested_error import NestedErrorEngine
from glmmsae.engines.plain_engine import PlainEngine
from glmmsae.engines.two_fold.engine import TwoFoldEngine
from glmmsae.engines.two_fold.nesting import nest_of
from glmmsae.runtime.arrays import Floats


def engine_for(inputs: Inputs, weights: Floats) -> Engine:
    if not inputs.terms:
        return PlainEngine(inputs)
    if inputs.is_random_intercept and inputs.family.is_linear:
        return NestedErrorEngine(inputs, weights)
    if inputs.is_random_intercept and inputs.nagq > 0 and has_intercept_kernel(inputs.family):
        return InterceptEngine(inputs)
    if (inputs.family.is_linear or (inputs.nagq == 1 and has_intercept_kernel(inputs.family))) and (
        nest := nest_of(inputs)
    ):
        return TwoFoldEngine(inputs, nest, weights)
    return GeneralEngine(inputs)
