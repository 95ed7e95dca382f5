"""Generalised least squares through one Cholesky factor, with a hand-written derivative."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jgp.kernels.pairs import Table, pack, unpack
from jgp.runtime.modules import Module

# Halving a smaller block saves less time than it costs to compile.
SMALLEST_BLOCK = 256


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor of a symmetric matrix; NaN if it is not positive definite."""
    if len(matrix) == 1:
        return jnp.sqrt(matrix)
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


def solve_lower(
    lower: Float[Array, "n n"], right: Float[Array, "n *m"], transpose: bool = False
) -> Float[Array, "n *m"]:
    """L⁻¹B, or L⁻ᵀB."""
    if len(lower) == 1:
        return right / lower[0, 0]
    return jax.lax.linalg.triangular_solve(
        lower, right, left_side=True, lower=True, transpose_a=transpose
    )


def solve_rows(lower: Float[Array, "n n"], rows: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """BL⁻ᵀ. For many rows BLAS finds it faster than its transpose, L⁻¹Bᵀ."""
    return jax.lax.linalg.triangular_solve(lower, rows, lower=True, transpose_a=True)


class Factorisation(Module):
    """The regression of z on F with correlation matrix R (Chen et al., 2.8 and 2.9).

    Attributes:
        upper: Lᵀ, with LLᵀ = R. LAPACK reads L by columns, so this form needs no copy.
        basis: L⁻¹F.
        gram_lower: the Cholesky factor of FᵀR⁻¹F.
        coefficients: the estimate of β.
        residual: L⁻¹(z − Fβ), whose squared length is S.
        known_diagonal: that of R⁻¹, once `completed` has found it.
    """

    upper: Float[Array, "N N"]
    basis: Float[Array, "N k"]
    gram_lower: Float[Array, "k k"]
    coefficients: Float[Array, " k"]
    residual: Float[Array, " N"]
    known_diagonal: Float[Array, " N"] | None = None

    @property
    def lower(self) -> Float[Array, "N N"]:
        return self.upper.mT

    def completed(self) -> "Factorisation":
        """For one that is kept: every check needs that diagonal, which costs as much as L."""
        return dataclasses.replace(self, known_diagonal=self.inverse_diagonal())

    @property
    def orthonormal_basis(self) -> Float[Array, "N k"]:
        """Orthonormal columns that span L⁻¹F."""
        return solve_lower(self.gram_lower, self.basis.T).T

    @property
    def statistics(self) -> Float[Array, " 3"]:
        """All that the likelihoods need: log|R|, log|FᵀR⁻¹F| and S."""
        halves = [jnp.sum(jnp.log(jnp.diag(factor))) for factor in (self.lower, self.gram_lower)]
        return jnp.stack([2 * halves[0], 2 * halves[1], self.residual @ self.residual])

    def inverse_diagonal(self) -> Float[Array, " N"]:
        """The diagonal of R⁻¹."""
        if self.known_diagonal is not None:
            return self.known_diagonal
        return jnp.sum(_inverse_upper(self.lower) ** 2, axis=1)

    def precision_parts(self) -> tuple[Float[Array, "N k"], Float[Array, " N"]]:
        """B and Qz, for Q = R⁻¹ − BBᵀ with BBᵀ = R⁻¹F(FᵀR⁻¹F)⁻¹FᵀR⁻¹."""
        whitened = jnp.column_stack([self.orthonormal_basis, self.residual])
        solved = solve_lower(self.lower, whitened, transpose=True)
        return solved[:, :-1], solved[:, -1]

    def precision_diagonal(self) -> Float[Array, " N"]:
        """The diagonal of Q."""
        return self.inverse_diagonal() - jnp.sum(self.precision_parts()[0] ** 2, axis=1)

    def left_out(self, runs: int) -> tuple[Float[Array, " runs"], ...]:
        """Each run's error given the others, its precision over σ⁻², and what it adds to S.

        The error is (Qz)ᵢ/Qᵢᵢ (Dubrule, 1983). Rows that lie a multiple of `runs` apart belong to
        one run and go together, and then Qᵢᵢ is a block. With Q = WᵀW, QR keeps its digits.
        """
        if len(self.residual) == runs:
            precision = self.precision_diagonal()
            error = self.precision_parts()[1] / precision
            return error, precision, error**2 * precision
        root, trend = _inverse_upper(self.lower), self.orthonormal_basis
        blocks = (root - root @ trend @ trend.T).reshape(-1, runs, len(root))[::-1]

        def of_run(block: Float[Array, "own M"]) -> tuple[Array, ...]:
            upper = jnp.linalg.qr(jnp.vstack([block, self.residual]).T, "r")[:-1]
            return upper[-1, -1] / upper[-1, -2], upper[-1, -2] ** 2, jnp.sum(upper[:, -1] ** 2)

        return jax.vmap(of_run, 1)(blocks)


class Regression(Module):
    """The arguments of generalised least squares. R is given by its pairs and its diagonal."""

    correlations: Table
    diagonal: Float[Array, " N"]
    design_matrix: Float[Array, "N k"]
    response: Float[Array, " N"]
    terms: Bool[Array, " k"]

    def factorise(self) -> Factorisation:
        lower = cholesky(unpack(self.correlations, self.diagonal))
        whitened = solve_lower(lower, jnp.column_stack([self.design_matrix, self.response]))
        basis, response = whitened[:, :-1], whitened[:, -1]
        gram_lower = cholesky(basis.T @ basis + jnp.diag(1.0 - self.terms))
        projected = solve_lower(gram_lower, basis.T @ response)
        coefficients = solve_lower(gram_lower, projected, transpose=True)
        return Factorisation(
            lower.T, basis, gram_lower, coefficients, response - basis @ coefficients
        )


@jax.custom_jvp
def statistics(regression: Regression) -> Float[Array, " 3"]:
    """log|R|, log|FᵀR⁻¹F| and S, differentiable at the cost of one inverse."""
    return regression.factorise().statistics


@statistics.defjvp
def _statistics_tangent(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """Each statistic changes by Σ W∘dR, with W = R⁻¹, −BBᵀ and −ααᵀ in turn.

    Here α = R⁻¹(z − Fβ) and BBᵀ = R⁻¹F(FᵀR⁻¹F)⁻¹FᵀR⁻¹. The rule is itself differentiable.
    """
    fitted, (change,) = primals[0].factorise(), tangents
    trend, alpha = fitted.precision_parts()

    def against(first: Array, across: Array, second: Array) -> Array:
        diagonal = jnp.concatenate([jnp.diag(first), jnp.diag(second)])
        weights = pack(first, across, second)
        return 2 * jnp.sum(weights * change.correlations) + jnp.sum(diagonal * change.diagonal)

    def against_square(columns: Float[Array, "N k"]) -> Array:
        top, bottom = jnp.split(columns, 2)
        return against(_outer(top, top), _outer(bottom, top), _outer(bottom, bottom))

    first, across, second = _inverse_blocks(fitted.lower)
    inverse = first @ first.T + across @ across.T, second @ across.T, second @ second.T
    log_determinant = against(*inverse)
    rotated = solve_lower(fitted.gram_lower, change.design_matrix.T).T
    log_gram = 2 * jnp.sum(trend * rotated) - against_square(trend)
    moved = change.response - change.design_matrix @ fitted.coefficients
    squares = 2 * alpha @ moved - against_square(alpha[:, None])
    return fitted.statistics, jnp.stack([log_determinant, log_gram, squares])


def _outer(left: Float[Array, "h k"], right: Float[Array, "h k"]) -> Float[Array, "h h"]:
    """ABᵀ. For one column it is written so that XLA fuses it into the next loop."""
    return left * right.T if left.shape[1] == 1 else left @ right.T


def _inverse_blocks(lower: Float[Array, "n n"]) -> tuple[Array, Array, Array]:
    """The upper left, upper right and lower right blocks of L⁻ᵀ. The fourth is 0."""
    half = len(lower) // 2
    first, second = _inverse_upper(lower[:half, :half]), _inverse_upper(lower[half:, half:])
    return first, -(first @ lower[half:, :half].T) @ second, second


def _inverse_upper(lower: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L⁻ᵀ by blocks: JAX has no `trtri`, and a plain solve would work through the zeros."""
    if len(lower) <= SMALLEST_BLOCK:
        return solve_lower(lower, jnp.eye(len(lower)), transpose=True)
    first, across, second = _inverse_blocks(lower)
    return jnp.block([[first, across], [jnp.zeros_like(across.T), second]])
