"""The Laplace or adaptive Gauss-Hermite deviance of a GLMM with any random terms, and its exact gradient.

Here Z is (rows, width) and includes the terms' covariance factors, so the effects u are standard normal and
eta = X beta + offset + Z u. The likelihood is the integral over u of exp(h), up to a constant, where

    h(u) = sum over rows of l(eta) - |u|^2 / 2

is the penalised log-likelihood. Two matrices describe its peak:

    H = I + Z' diag(OBSERVED) Z     minus its Hessian, which says how the mode moves
    A = I + Z' diag(WEIGHT) Z       the curvature that the approximation uses; see `families.row_terms`

Laplace's deviance is log det A - 2 h at the mode.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmmsae.engines.general.blocks import Cholesky, Layout
from glmmsae.engines.general.linear import Evaluation
from glmmsae.engines.inputs import Inputs
from glmmsae.engines.response import Response
from glmmsae.families.row_terms import LOGLIK, OBSERVED, SCORE, WEIGHT, WEIGHT_SLOPE, all_row_terms
from glmmsae.numerics.linear_algebra import positive_inverse
from glmmsae.numerics.optimise import ROUNDING
from glmmsae.numerics.quadrature import product_rule
from glmmsae.runtime.arrays import Floats

_DISPERSION_STEP = 1e-4  # in its logarithm; a central difference is then good to about 1e-9

_MOST_NEWTON_STEPS = 400  # under a log link a distant start comes down by about one a step
# On Newton's decrement. Each step squares it, so one more from the first value reaches the second.
_NEARLY_AT_MODE = 1e-11
_AT_MODE = 1e-20
_MOST_HALVINGS = 50
_MOST_HALVINGS_IF_RESTRICTED = 16  # under such a link, a step that short means a mode on the edge of the valid means


@dataclass(frozen=True)
class Mode:
    """The peak of h."""

    beta: Floats  # (p,): as given, or at the joint peak
    u: Floats  # (effects,)
    eta: Floats  # (rows,)
    rows: Floats  # (terms, rows): the rows' terms there
    penalised: float  # h
    newton: Cholesky  # of H


class BetaInformation(NamedTuple):
    """What is left of the curvature in the whitened coefficients once the effects follow them."""

    information: Floats  # (p, p)
    carried: Floats  # (p, effects): how far the modes fall as each coefficient rises


class NodeTerms(NamedTuple):
    """At one quadrature node of every level."""

    penalised: Floats  # (levels,): each level's part of h
    eta: Floats  # (rows,)
    rows: Floats  # (terms, rows)


class _JointHessian(NamedTuple):
    """Minus the Hessian of h, in factored form."""

    of_effects: Cholesky  # of H
    of_beta: BetaInformation | None  # where the coefficients are free


class _NewtonStep(NamedTuple):
    u: Floats  # (effects,)
    beta: Floats  # (p,), whitened
    fixed: Floats  # (rows,): the move in X beta
    decrement: float  # the step times the gradient, which is twice the gain that it promises


@dataclass(frozen=True)
class Integral:
    """The integral over u as a deviance, and its partial derivatives with the nodes' centre and shape held apart."""

    deviance: float
    by_curvature: Floats  # M, on the pattern of A: the deviance changes with A by trace(M dA)
    by_mode: Floats  # (effects,): its gradient in the nodes' centre
    score: Floats  # (rows,): each row's score, averaged over the nodes
    score_by_effect: Floats  # (rows, width): the same for the score times the row's effects
    loglik_by_dispersion: float  # the same for the slope of the rows' log-likelihood in log dispersion


class GeneralisedLikelihood:
    """Of one response. It holds the last mode as the next start, so one object serves one thread."""

    def __init__(self, inputs: Inputs, layout: Layout, response: Response) -> None:
        self.inputs = inputs
        self.layout = layout
        self.response = response
        self.family = inputs.family
        self.X = inputs.X @ inputs.basis
        self.u = np.zeros(layout.size)

    def rows(self, eta: Floats, dispersion: float) -> tuple[float, Floats]:
        """The rows' total log-likelihood, and their terms."""
        return all_row_terms(self.family, self.response.y, self.response.weights, eta, dispersion)

    # The mode

    def mode(self, beta: Floats, Z: Floats, dispersion: float, free_beta: bool = False) -> Mode | None:
        """The mode in u; with `free_beta`, in the coefficients too. None if none is found."""
        mode = self._climb(self.u, beta, Z, dispersion, free_beta)
        if mode is None and self.u.any():
            # The last mode may belong to distant parameters, and give means too large to factorise.
            mode = self._climb(np.zeros(self.layout.size), beta, Z, dispersion, free_beta)
        if mode is not None:
            self.u = mode.u
        return mode

    def _climb(self, u: Floats, beta: Floats, Z: Floats, dispersion: float, free_beta: bool) -> Mode | None:
        """Maximises h by Newton's method with step halving."""
        eta = self.layout.to_rows(Z, u, self.inputs.mean(beta))
        loglik, rows = self.rows(eta, dispersion)
        if not np.isfinite(loglik):
            return None
        penalised = float(loglik - u @ u / 2)
        most_halvings = _MOST_HALVINGS if self.family.accepts_any_predictor else _MOST_HALVINGS_IF_RESTRICTED
        was_near = False
        for _ in range(_MOST_NEWTON_STEPS):
            hessian = self._uphill_hessian(Z, rows[OBSERVED], free_beta)
            if hessian is None:
                return None
            step = self._newton_step(Z, u, rows[SCORE], hessian)
            if was_near or step.decrement < _AT_MODE:
                return Mode(beta=beta, u=u, eta=eta, rows=rows, penalised=penalised, newton=hessian.of_effects)
            was_near = step.decrement < _NEARLY_AT_MODE

            eta_step = self.layout.to_rows(Z, step.u, step.fixed)
            least_accepted = penalised - ROUNDING * (abs(penalised) + len(eta))
            length = 1.0
            for _ in range(most_halvings):
                trial_u = u + length * step.u
                trial_eta = eta + length * eta_step
                loglik, rows = self.rows(trial_eta, dispersion)
                penalised = float(loglik - trial_u @ trial_u / 2)
                if penalised >= least_accepted:
                    break
                length /= 2
            else:
                return None
            u = trial_u
            eta = trial_eta
            if free_beta:
                beta = beta + length * self.inputs.basis @ step.beta
        return None

    def _uphill_hessian(self, Z: Floats, curvature: Floats, free_beta: bool) -> _JointHessian | None:
        """Where a row's log-likelihood is convex in its predictor, as an inverse Gaussian's is under the log link at
        y < mu / 2, the Hessian may have no maximum. The rows' absolute curvatures then give a step that goes uphill.
        """
        hessian = self._joint_hessian(Z, curvature, free_beta)
        if hessian is None:
            return self._joint_hessian(Z, np.abs(curvature), free_beta)
        return hessian

    def _joint_hessian(self, Z: Floats, curvature: Floats, free_beta: bool) -> _JointHessian | None:
        """None unless it is positive definite: in the effects, and in the coefficients once those are eliminated."""
        of_effects = self.layout.factorise(Z, curvature, self.layout.cells)
        if of_effects is None:
            return None
        if not free_beta:
            return _JointHessian(of_effects, of_beta=None)
        of_beta = self.beta_information(Z, curvature, of_effects)
        if curvature.min() < 0 and (np.linalg.eigvalsh(of_beta.information) <= 0).any():
            return None
        return _JointHessian(of_effects, of_beta)

    def _newton_step(self, Z: Floats, u: Floats, scores: Floats, hessian: _JointHessian) -> _NewtonStep:
        gradient = self.layout.to_effects(Z, scores) - u
        u_step = hessian.of_effects.solve(gradient)
        decrement = float(u_step @ gradient)
        if hessian.of_beta is None:
            return _NewtonStep(u_step, beta=np.zeros(self.X.shape[1]), fixed=np.zeros(len(Z)), decrement=decrement)
        information, carried = hessian.of_beta
        beta_gradient = scores @ self.X - carried @ gradient
        beta_step = positive_inverse(information) @ beta_gradient
        return _NewtonStep(
            u=u_step - beta_step @ carried,
            beta=beta_step,
            fixed=self.X @ beta_step,
            decrement=decrement + beta_step @ beta_gradient,
        )

    def beta_information(self, Z: Floats, weights: Floats, cholesky: Cholesky) -> BetaInformation:
        """Eliminates the effects from the joint Newton equations. `cholesky` is of H = I + Z'WZ.

        With K = X'WZ H^-1, which is `carried`, the information is X'WX - K Z'WX. That is X'V^-1 X of the working linear
        model. From the gradients g_beta and g_u, the joint step is

            d_beta = information^-1 (g_beta - K g_u),    d_u = H^-1 g_u - K' d_beta.
        """
        weighted = self.X.T * weights
        crossed = np.array([self.layout.to_effects(Z, column) for column in weighted]).reshape(-1, self.layout.size)
        carried = cholesky.solve(crossed)
        return BetaInformation(information=weighted @ self.X - crossed @ carried.T, carried=carried)

    # The deviance

    def laplace_matrix(self, Z: Floats, mode: Mode) -> Cholesky | None:
        """The factor of A."""
        if self.family.laplace_uses_observed:
            return mode.newton
        return self.layout.factorise(Z, mode.rows[WEIGHT], self.layout.cells)

    def evaluate(self, beta: Floats | None, factors: Sequence[Floats], dispersion: float | None) -> Evaluation | None:
        """None where the deviance is undefined."""
        assert beta is not None and dispersion is not None
        Z = self.layout.Z @ self.layout.combine(factors)
        mode = self.mode(beta, Z, dispersion)
        if mode is None:
            return None
        cholesky = self.laplace_matrix(Z, mode)
        if cholesky is None:
            return None
        rows_by_dispersion = self._rows_by_dispersion(mode.eta, dispersion) if self.family.has_dispersion else None
        if self.inputs.nagq > 1:
            integral = self._quadrature(Z, mode, dispersion)
        else:
            integral = self._laplace(mode, cholesky, rows_by_dispersion)
        if not np.isfinite(integral.deviance):
            return None
        return self._with_gradient(integral, Z, mode, factors, dispersion, rows_by_dispersion)

    def _with_gradient(
        self,
        integral: Integral,
        Z: Floats,
        mode: Mode,
        factors: Sequence[Floats],
        dispersion: float,
        rows_by_dispersion: Floats | None,
    ) -> Evaluation:
        """A parameter moves the deviance in three ways. Write s, o and w for a row's SCORE, OBSERVED and WEIGHT.

        1. Through the rows' log-likelihoods at fixed nodes: by -2 E[s] d eta.
        2. Through A, by trace(M dA). With the leverage k = z'M z, a row adds k dw + 2 w z'M dz, where dw = w' d eta.
        3. Through the mode, which moves the nodes and every w. The gradient in it is g = Z'(k w') + `by_mode`. The mode
           solves Z's = u, so H du = dZ's + Z'ds, where ds = -o d eta is taken at a fixed u. One solve for the adjoint
           a = H^-1 g then serves every parameter: g'du = a'(dZ's + Z'ds).

        The coefficients enter by d eta = x'd beta, and the factors by dz and by d eta = u'dz.
        """
        layout = self.layout
        rows = mode.rows
        pulled = layout.times_blocks(Z, layout.cells, integral.by_curvature)  # M z for each row
        leverage = np.einsum("ja,ja->j", pulled, Z)
        through_weights = leverage * rows[WEIGHT_SLOPE]
        adjoint = mode.newton.solve(layout.to_effects(Z, through_weights) + integral.by_mode)
        adjoint_rows = layout.to_rows(Z, adjoint, np.zeros(len(Z)))

        by_eta = through_weights - rows[OBSERVED] * adjoint_rows  # by the second and third ways
        by_Z = by_eta[:, None] * mode.u[layout.index] + rows[SCORE][:, None] * adjoint[layout.index]
        by_Z += 2 * (rows[WEIGHT][:, None] * pulled - integral.score_by_effect)

        of_dispersion, its_slope = self.family.dispersion_terms(self.response.y, self.response.weights, dispersion)
        by_log_dispersion = -2 * (its_slope + integral.loglik_by_dispersion)
        if rows_by_dispersion is not None:
            by_log_dispersion += leverage @ rows_by_dispersion[WEIGHT] + adjoint_rows @ rows_by_dispersion[SCORE]
        return Evaluation(
            deviance=integral.deviance - 2 * (of_dispersion + self.response.constant),
            beta=mode.beta,
            dispersion=dispersion,
            effects=layout.scale(factors, mode.u),
            by_beta=(by_eta - 2 * integral.score) @ self.inputs.X,
            by_factors=layout.split(layout.Z.T @ by_Z),
            by_log_dispersion=by_log_dispersion,
        )

    def _rows_by_dispersion(self, eta: Floats, dispersion: float) -> Floats:
        """The rows' terms differentiated in log dispersion, at a fixed predictor."""
        _, above = self.rows(eta, dispersion * np.exp(_DISPERSION_STEP))
        _, below = self.rows(eta, dispersion * np.exp(-_DISPERSION_STEP))
        return (above - below) / (2 * _DISPERSION_STEP)

    def _laplace(self, mode: Mode, cholesky: Cholesky, rows_by_dispersion: Floats | None) -> Integral:
        """One node, at the mode. There h is stationary, and log det A changes by trace(A^-1 dA)."""
        scores = mode.rows[SCORE]
        return Integral(
            deviance=cholesky.log_determinant - 2 * mode.penalised,
            by_curvature=cholesky.inverse(),
            by_mode=np.zeros(self.layout.size),
            score=scores,
            score_by_effect=scores[:, None] * mode.u[self.layout.index],
            loglik_by_dispersion=0.0 if rows_by_dispersion is None else rows_by_dispersion[LOGLIK].sum(),
        )

    # Quadrature, for a model with one grouping factor. Each cell of the layout is then a level.

    def level_curvatures(self, Z: Floats, weights: Floats) -> Floats:
        """Each level's block of I + Z'WZ: (levels, width, width)."""
        layout = self.layout
        n_levels = len(layout.cell_index)
        blocks = np.tile(np.eye(layout.width), (n_levels, 1, 1))
        for a, b in itertools.product(range(layout.width), repeat=2):
            blocks[:, a, b] += np.bincount(layout.cells, weights * Z[:, a] * Z[:, b], n_levels)
        return blocks

    def node_terms(self, Z: Floats, mode: Mode, displacement: Floats, dispersion: float) -> NodeTerms:
        """At the mode plus a displacement, which is (levels, width)."""
        eta = self.layout.to_rows(Z, displacement.ravel(), mode.eta)
        _, rows = self.rows(eta, dispersion)
        u = mode.u.reshape(displacement.shape) + displacement
        loglik = np.bincount(self.layout.cells, rows[LOGLIK], len(u))
        return NodeTerms(penalised=loglik - (u**2).sum(axis=1) / 2, eta=eta, rows=rows)

    def _quadrature(self, Z: Floats, mode: Mode, dispersion: float) -> Integral:
        """A product rule at each level, centred on its mode and shaped by its block of A.

        With S S' = A^-1, a level's integral is det S sum_k c_k exp h(mode + S x_k), for the nodes x_k and weights c_k
        of `product_rule`. Each term's share of the sum is the weight of its node in the averages E below.
        """
        layout = self.layout
        cells = layout.cells
        spread = np.linalg.inv(np.linalg.cholesky(self.level_curvatures(Z, mode.rows[WEIGHT]))).mT  # S
        centre = mode.u.reshape(-1, layout.width)
        peak = self.node_terms(Z, mode, np.zeros(centre.shape), dispersion).penalised

        # Sums over the nodes. Divided by the mass they are:
        mass = np.zeros(len(centre))
        by_mode = np.zeros(centre.shape)  # E[h']
        by_spread = np.zeros(spread.shape)  # E[x h'^T]
        score = np.zeros(len(Z))  # E[s]
        score_by_effect = np.zeros(Z.shape)  # E[s u]
        by_dispersion = np.zeros(len(centre))  # E[dl / d log dispersion]
        for node, log_weight in zip(*product_rule(self.inputs.nagq, layout.width), strict=True):
            u = centre + spread @ node
            at_node = self.node_terms(Z, mode, u - centre, dispersion)
            share = np.exp(log_weight + at_node.penalised - peak)
            gradient = layout.to_effects(Z, at_node.rows[SCORE]).reshape(u.shape) - u
            shared_gradient = share[:, None] * gradient
            shared_score = share[cells] * at_node.rows[SCORE]
            mass += share
            by_mode += shared_gradient
            by_spread += node[:, None] * shared_gradient[:, None, :]
            score += shared_score
            score_by_effect += shared_score[:, None] * u[cells]
            if self.family.has_dispersion:
                # A node with an impossible mean has no slope, and no share either.
                with np.errstate(invalid="ignore"):
                    slopes = np.nan_to_num(self._rows_by_dispersion(at_node.eta, dispersion)[LOGLIK])
                by_dispersion += share * np.bincount(cells, slopes, len(u))

        log_det_spread = np.log(spread.diagonal(axis1=1, axis2=2)).sum()
        return Integral(
            deviance=-2 * (peak.sum() + np.log(mass).sum() + log_det_spread),
            by_curvature=self._by_curvature(spread, by_spread @ spread / mass[:, None, None]),
            by_mode=-2 * (by_mode / mass[:, None]).ravel(),
            score=score / mass[cells],
            score_by_effect=score_by_effect / mass[cells, None],
            loglik_by_dispersion=(by_dispersion / mass).sum(),
        )

    def _by_curvature(self, spread: Floats, moment: Floats) -> Floats:
        """The M of a quadrature rule, from each level's S and its moment G = E[x h'^T] S.

        S is the transposed inverse of A's Cholesky factor. So dS = -S U, where U is the upper triangle of S'dA S with
        half of its diagonal. The deviance changes by 2 trace(U) + 2 trace(G U), which is trace(M dA) for
        M = S (I + G~) S', where G~ is the symmetric matrix that has the lower triangle of G.
        """
        layout = self.layout
        mirrored = np.tril(moment) + np.tril(moment, k=-1).mT
        blocks = spread @ (np.eye(layout.width) + mirrored) @ spread.mT
        on_pattern = np.zeros(len(layout.rows))
        on_pattern[layout.slots] = blocks[:, *np.tril_indices(layout.width)]
        return on_pattern
