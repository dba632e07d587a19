"""Small models as the engines take them, and the same models as dense matrices."""

import numpy as np
from scipy import linalg, special, stats

from glmmsae.engines.choice import engine_for
from glmmsae.engines.inputs import Effects, Inputs
from glmmsae.engines.linear_predictor import LinearPredictor
from glmmsae.engines.response import response_of
from glmmsae.families.arguments import as_family

AREAS = 8
CLUSTERS = 3 * AREAS
ROWS = 120
BETA = np.array([0.4, 0.15])
FACTORS = {1: np.array([[0.7]]), 2: np.array([[0.6, 0.0], [-0.2, 0.3]])}  # by width
MEANS = {"identity": lambda eta: eta, "log": np.exp, "logit": special.expit, "probit": special.ndtr}
DISPERSIONS = {"gaussian": 0.6, "gamma": 0.6, "negative_binomial": 4.0}


class Design:
    """Unbalanced, in no order, with an offset, unequal weights and a covariate that is neither centred nor scaled."""

    def __init__(self, kind, family="gaussian", link=None, method="ml", nagq=1, weighted=True):
        generator = np.random.default_rng(3)
        cluster = generator.permutation(np.append(np.arange(CLUSTERS), generator.choice(CLUSTERS, ROWS - CLUSTERS)))
        self.area = cluster % AREAS
        x = generator.normal(1, 2, ROWS)
        ones = np.ones((ROWS, 1))
        line = np.column_stack([ones, x / 2])
        clusters = Effects(cluster, CLUSTERS, ones)
        areas = Effects(self.area, AREAS, ones)
        slopes = Effects(self.area, AREAS, line)
        terms = {
            "none": (),
            "intercept": (areas,),
            "slope": (slopes,),
            "nested": (clusters, areas),
            "crossed": (
                clusters,
                slopes,
                Effects(generator.choice(4, ROWS), 4, line),
                Effects(self.area, AREAS, line**2),
            ),
        }[kind]
        mean = LinearPredictor(X=np.column_stack([ones, x]), offset=generator.normal(0, 0.3, ROWS))
        self.inputs = Inputs(mean=mean, terms=terms, family=as_family(family, link), method=method, nagq=nagq)
        self.family = self.inputs.family
        self.weights = generator.integers(1, 5, ROWS).astype(float) if weighted else np.ones(ROWS)
        self.survey_weights = 50 * np.exp(generator.normal(0, 0.6, ROWS) + generator.normal(0, 0.7, CLUSTERS)[cluster])
        self.factors = [FACTORS[term.width] * 0.8**number for number, term in enumerate(terms)]
        self.dispersion = DISPERSIONS.get(family, 1.0)
        self.generator = generator
        self.y = self.draw()

    def draw(self):
        ZL = self.dense(self.factors)
        eta = self.fixed(BETA) + ZL @ self.generator.normal(size=ZL.shape[1])
        drawn = self.distribution(eta, self.dispersion).rvs(random_state=self.generator)
        return drawn / self.weights if self.family.has_trials else drawn.astype(float)

    @property
    def response(self):
        trials = self.weights if self.family.has_trials else np.ones(ROWS)
        return response_of(self.y, self.weights, trials, self.family)

    def fit(self):
        return engine_for(self.inputs, self.weights).fit(self.response)

    def fixed(self, beta):
        return self.inputs.X @ beta + self.inputs.offset

    def dense(self, factors):
        """Z L, with its columns term by term and level by level."""
        blocks = [np.zeros((ROWS, 0))]
        for term, factor in zip(self.inputs.terms, factors, strict=True):
            blocks.append((np.eye(term.n_levels)[term.codes, :, None] * (term.Z @ factor)[:, None]).reshape(ROWS, -1))
        return np.hstack(blocks)

    def effects(self, factors, u):
        """L u, in that order."""
        each_term = zip(self.inputs.terms, factors, strict=True)
        return linalg.block_diag(*(np.kron(np.eye(term.n_levels), factor) for term, factor in each_term)) @ u

    def _law(self, eta, dispersion):
        mean = MEANS[self.family.link](eta)
        w = self.weights
        return {
            "gaussian": (stats.norm, (mean, np.sqrt(dispersion / w))),
            "binomial": (stats.binom, (w.astype(int), mean)),
            "poisson": (stats.poisson, (mean,)),
            "negative_binomial": (stats.nbinom, (dispersion, dispersion / (dispersion + np.abs(mean)))),
            "gamma": (stats.gamma, (w / dispersion, 0, mean * dispersion / w)),
        }[self.family.name]

    def distribution(self, eta, dispersion):
        law, arguments = self._law(eta, dispersion)
        return law(*arguments)

    def logliks(self, eta, dispersion=1.0):
        """Each row's, from scipy. The rows are on the last axis."""
        law, arguments = self._law(eta, dispersion)
        if self.family.has_trials:
            return law.logpmf(np.rint(self.y * self.weights), *arguments)
        if self.family.is_discrete:
            return self.weights * law.logpmf(self.y, *arguments)
        return law.logpdf(self.y, *arguments)

    def typical_weights(self, term):
        """Each level's mean survey weight, weighted by itself and by the model's."""
        mass = self.weights * self.survey_weights
        levels = (term.codes == level for level in range(term.n_levels))
        return np.array([np.average(self.survey_weights[rows], weights=mass[rows]) for rows in levels])


def flat(effects):
    return np.concatenate([of_term.ravel() for of_term in effects])


def gradient(function, x, step=1e-4):
    return np.array([(function(x + move) - function(x - move)) / (2 * step) for move in step * np.eye(len(x))])


def normal_grid(points, dimensions=1, reach=6):
    """Equally spaced values of standard normal effects, and their log probabilities."""
    axes = np.meshgrid(*[np.linspace(-reach, reach, points)] * dimensions)
    z = np.column_stack([axis.ravel() for axis in axes])
    return z, special.log_softmax(-(z**2).sum(axis=1) / 2)
