"""The Laplace or adaptive Gauss-Hermite deviance of a GLMM with any random terms, and its exact gradient."""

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
from glmmsae.numerics.quadrature import product_rule
from glmmsae.runtime.arrays import Floats

_DISPERSION_STEP = 1e-4


@dataclass(frozen=True)
class Mode:
    """The conditional mode of the spherical effects u, with the rows' terms and the Newton matrix there."""

    beta: Floats
    u: Floats
    eta: Floats
    rows: Floats
    penalised: float
    newton: Cholesky


class _JointHessian(NamedTuple):
    """Minus the Hessian of the penalised log-likelihood, in factored form."""

    of_effects: Cholesky  # I + Z'WZ
    of_beta: Floats | None = None  # the Schur complement, where the coefficients are free
    carried: Floats | None = None  # how the modes move with each coefficient


@dataclass(frozen=True)
class Integral:
    """The integral over u, and what its gradient needs.

    The deviance changes with the curvature matrix A by trace(by_curvature dA), and with the nodes' centre by `by_mode`.
    """

    deviance: float
    by_curvature: Floats
    by_mode: Floats
    score: Floats  # each row's score, averaged over the nodes
    score_by_effect: Floats  # the same for the score times the row's effects
    loglik_by_dispersion: float


class GeneralisedLikelihood:
    """Holds the last mode as the next start, so one object serves one thread."""

    def __init__(self, inputs: Inputs, layout: Layout, response: Response) -> None:
        self.inputs, self.layout, self.response, self.family = inputs, layout, response, inputs.family
        self.X = inputs.X @ inputs.basis
        self.u = np.zeros(layout.size)

    def rows(self, eta: Floats, dispersion: float) -> tuple[float, Floats]:
        return all_row_terms(self.family, self.response.y, self.response.weights, eta, dispersion)

    def mode(self, beta: Floats, Z: Floats, dispersion: float, free_beta: bool = False) -> Mode | None:
        """The mode in u; with `free_beta`, in the coefficients too."""
        mode = self._climb(self.u, beta, Z, dispersion, free_beta)
        if mode is None and self.u.any():
            # The last mode may belong to distant parameters, and give means too large to factorise.
            mode = self._climb(np.zeros(self.layout.size), beta, Z, dispersion, free_beta)
        if mode is not None:
            self.u = mode.u
        return mode

    def _climb(self, u: Floats, beta: Floats, Z: Floats, dispersion: float, free_beta: bool) -> Mode | None:
        """Newton's method with step halving.

        Where a row's log-likelihood is convex in its predictor, as an inverse Gaussian's is under the log link at
        y < mu / 2, the Hessian may have no maximum. The rows' absolute curvatures then give a step that goes uphill.
        """
        layout, inputs = self.layout, self.inputs
        eta = layout.to_rows(Z, u, inputs.mean(beta))
        loglik, rows = self.rows(eta, dispersion)
        if not np.isfinite(loglik):
            return None
        penalised, last = float(loglik - u @ u / 2), False
        for _ in range(400):
            curvature = rows[OBSERVED]
            hessian = self._joint_hessian(Z, curvature, free_beta) or self._joint_hessian(
                Z, np.abs(curvature), free_beta
            )
            if hessian is None:
                return None
            newton = hessian.of_effects
            gradient = layout.to_effects(Z, rows[SCORE]) - u
            step, beta_step, fixed_step = newton.solve(gradient), np.zeros(len(beta)), np.zeros(len(eta))
            decrement = float(step @ gradient)
            if hessian.of_beta is not None and hessian.carried is not None:
                information, carried = hessian.of_beta, hessian.carried
                beta_gradient = rows[SCORE] @ self.X - carried @ gradient
                beta_step = positive_inverse(information) @ beta_gradient
                step, fixed_step = step - beta_step @ carried, self.X @ beta_step
                decrement += beta_step @ beta_gradient
            if last or decrement < 1e-20:
                return Mode(beta=beta, u=u, eta=eta, rows=rows, penalised=penalised, newton=newton)
            eta_step, length, last = layout.to_rows(Z, step, fixed_step), 1.0, decrement < 1e-11
            # Under a restricting link, steps that short mean that the mode lies on the edge of the valid means.
            for _ in range(50 if self.family.accepts_any_predictor else 16):
                trial_u, trial_eta = u + length * step, eta + length * eta_step
                loglik, trial_rows = self.rows(trial_eta, dispersion)
                if loglik - trial_u @ trial_u / 2 >= penalised - 1e-13 * (abs(penalised) + len(eta)):
                    break
                length /= 2
            else:
                return None
            u, eta, rows, penalised = trial_u, trial_eta, trial_rows, float(loglik - trial_u @ trial_u / 2)
            beta = beta + length * inputs.basis @ beta_step if free_beta else beta
        return None

    def _joint_hessian(self, Z: Floats, curvature: Floats, free_beta: bool) -> _JointHessian | None:
        """None unless it is positive definite: in the effects, and in the coefficients once those are eliminated."""
        of_effects = self.layout.factorise(Z, curvature, self.layout.cells)
        if of_effects is None:
            return None
        if not free_beta:
            return _JointHessian(of_effects)
        of_beta, carried = self.beta_information(Z, curvature, of_effects)
        if curvature.min() < 0 and (np.linalg.eigvalsh(of_beta) <= 0).any():
            return None
        return _JointHessian(of_effects, of_beta, carried)

    def beta_information(self, Z: Floats, weights: Floats, cholesky: Cholesky) -> tuple[Floats, Floats]:
        """X'V^-1 X of the working linear model in the whitened basis, and how the modes move with each coefficient."""
        weighted = self.X.T * weights
        crossed = np.array([self.layout.to_effects(Z, column) for column in weighted]).reshape(-1, self.layout.size)
        carried = cholesky.solve(crossed)
        return weighted @ self.X - crossed @ carried.T, carried

    def laplace_matrix(self, Z: Floats, mode: Mode) -> Cholesky | None:
        if self.family.laplace_uses_observed:
            return mode.newton
        return self.layout.factorise(Z, mode.rows[WEIGHT], self.layout.cells)

    def _by_dispersion(self, eta: Floats, dispersion: float) -> Floats:
        """The rows' terms differentiated in log dispersion, at a fixed predictor."""
        above, below = (self.rows(eta, dispersion * np.exp(sign * _DISPERSION_STEP))[1] for sign in (1, -1))
        return (above - below) / (2 * _DISPERSION_STEP)

    def evaluate(self, beta: Floats | None, factors: Sequence[Floats], dispersion: float | None) -> Evaluation | None:
        """None where the deviance is undefined."""
        assert beta is not None and dispersion is not None
        layout, response = self.layout, self.response
        Z = layout.Z @ layout.combine(factors)
        mode = self.mode(beta, Z, dispersion)
        if mode is None or (cholesky := self.laplace_matrix(Z, mode)) is None:
            return None
        rows, u_rows = mode.rows, mode.u[layout.index]
        shifted = self._by_dispersion(mode.eta, dispersion) if self.family.has_dispersion else None
        if self.inputs.nagq > 1:
            integral = self._quadrature(Z, mode, dispersion)
        else:
            integral = Integral(
                deviance=cholesky.log_determinant - 2 * mode.penalised,
                by_curvature=cholesky.inverse(),
                by_mode=np.zeros(layout.size),
                score=rows[SCORE],
                score_by_effect=rows[SCORE][:, None] * u_rows,
                loglik_by_dispersion=0.0 if shifted is None else shifted[LOGLIK].sum(),
            )
        if not np.isfinite(integral.deviance):
            return None

        # The weights depend on the mode, and the mode on every parameter: one adjoint solve covers them all.
        pulled = layout.times_blocks(Z, layout.cells, integral.by_curvature)
        leverage = np.einsum("ja,ja->j", pulled, Z)
        through_weights = leverage * rows[WEIGHT_SLOPE]
        adjoint = mode.newton.solve(layout.to_effects(Z, through_weights) + integral.by_mode)
        adjoint_rows = layout.to_rows(Z, adjoint, np.zeros(len(Z)))
        by_eta = through_weights - rows[OBSERVED] * adjoint_rows
        by_Z = by_eta[:, None] * u_rows + rows[SCORE][:, None] * adjoint[layout.index]
        by_Z += 2 * (rows[WEIGHT][:, None] * pulled - integral.score_by_effect)
        constant, by_dispersion = self.family.dispersion_terms(response.y, response.weights, dispersion)
        by_dispersion = -2 * (by_dispersion + integral.loglik_by_dispersion)
        if shifted is not None:
            by_dispersion += leverage @ shifted[WEIGHT] + adjoint_rows @ shifted[SCORE]
        return Evaluation(
            deviance=integral.deviance - 2 * (constant + response.constant),
            beta=beta,
            dispersion=dispersion,
            effects=layout.scale(factors, mode.u),
            by_beta=(by_eta - 2 * integral.score) @ self.inputs.X,
            by_factors=layout.split(layout.Z.T @ by_Z),
            by_log_dispersion=by_dispersion,
        )

    def level_curvatures(self, Z: Floats, weights: Floats) -> Floats:
        """With one grouping factor, each level's block of A."""
        layout, width = self.layout, self.layout.width
        blocks = np.zeros((len(layout.cell_index), width, width)) + np.eye(width)
        for a, b in itertools.product(range(width), repeat=2):
            blocks[:, a, b] += np.bincount(layout.cells, weights * Z[:, a] * Z[:, b], len(blocks))
        return blocks

    def node_terms(
        self, Z: Floats, mode: Mode, displacement: Floats, dispersion: float
    ) -> tuple[Floats, Floats, Floats]:
        """With one grouping factor: each level's penalised log-likelihood at mode + displacement, eta and the rows."""
        layout = self.layout
        eta = layout.to_rows(Z, displacement.ravel(), mode.eta)
        rows = self.rows(eta, dispersion)[1]
        u = mode.u.reshape(displacement.shape) + displacement
        return np.bincount(layout.cells, rows[LOGLIK], len(u)) - (u**2).sum(axis=1) / 2, eta, rows

    def _quadrature(self, Z: Floats, mode: Mode, dispersion: float) -> Integral:
        """A product rule at each level, centred on its mode and shaped by its curvature."""
        layout, cells, width = self.layout, self.layout.cells, self.layout.width
        spread = np.linalg.inv(np.linalg.cholesky(self.level_curvatures(Z, mode.rows[WEIGHT]))).swapaxes(1, 2)
        centre = mode.u.reshape(-1, width)
        peak = self.node_terms(Z, mode, np.zeros(centre.shape), dispersion)[0]
        mass, by_dispersion = np.zeros(len(centre)), np.zeros(len(centre))
        by_mode, by_spread = np.zeros(centre.shape), np.zeros(spread.shape)
        score, score_by_effect = np.zeros(len(Z)), np.zeros(Z.shape)
        for node, log_weight in zip(*product_rule(self.inputs.nagq, width), strict=True):
            u = centre + spread @ node
            level_loglik, eta, rows = self.node_terms(Z, mode, u - centre, dispersion)
            share = np.exp(log_weight + level_loglik - peak)
            slope = share[:, None] * (layout.to_effects(Z, rows[SCORE]).reshape(u.shape) - u)
            mass += share
            by_mode += slope
            by_spread += node[:, None] * slope[:, None, :]
            score += share[cells] * rows[SCORE]
            score_by_effect += (share[cells] * rows[SCORE])[:, None] * u[cells]
            if self.family.has_dispersion:
                with np.errstate(invalid="ignore"):
                    shifted = np.nan_to_num(self._by_dispersion(eta, dispersion)[LOGLIK])
                by_dispersion += share * np.bincount(cells, shifted, len(u))
        # The derivative of a Cholesky factor keeps the lower triangle, with half of the diagonal.
        moment = np.tril(by_spread @ spread / mass[:, None, None])
        moment += np.tril(moment, -1).swapaxes(1, 2)
        blocks = spread @ (np.eye(width) + moment) @ spread.swapaxes(1, 2)
        by_curvature = np.zeros(len(layout.rows))
        by_curvature[layout.slots] = blocks[:, *np.tril_indices(width)]
        deviance = -2 * (peak.sum() + np.log(mass).sum() + np.log(spread.diagonal(axis1=1, axis2=2)).sum())
        return Integral(
            deviance=deviance,
            by_curvature=by_curvature,
            by_mode=-2 * (by_mode / mass[:, None]).ravel(),
            score=score / mass[cells],
            score_by_effect=score_by_effect / mass[cells, None],
            loglik_by_dispersion=(by_dispersion / mass).sum(),
        )
