"""Which engine fits which model."""

from glmmsae.engines.engine import Engine
from glmmsae.engines.general.engine import GeneralEngine
from glmmsae.engines.inputs import Inputs
from glmmsae.engines.intercept.engine import InterceptEngine
from glmmsae.engines.intercept.nested_error import NestedErrorEngine
from glmmsae.engines.plain_engine import PlainEngine
from glmmsae.engines.two_fold.engine import TwoFoldEngine
from glmmsae.runtime.arrays import Floats

# The first that supports a model fits it. The first and the last leave no model out.
ENGINES: tuple[type[Engine], ...] = (PlainEngine, NestedErrorEngine, InterceptEngine, TwoFoldEngine, GeneralEngine)


def engine_for(inputs: Inputs, weights: Floats) -> Engine:
    chosen = next(engine for engine in ENGINES if engine.supports(inputs))
    return chosen(inputs, weights)
