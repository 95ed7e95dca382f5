"""The emulation problems: each maps a repeat's number to training and test runs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import qmc

from jgp import problems

Simulator = Callable[[np.ndarray], np.ndarray]
TEST_POINTS = 2000


class Split(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    x_test: np.ndarray
    y_test: np.ndarray


Case = Callable[[int], Split]


def designed(simulator: Simulator, inputs: int, runs: int, noise: float = 0.0) -> Case:
    """A fresh Latin hypercube on the unit cube. Noise is a share of the output's spread."""

    def split(repeat: int) -> Split:
        engine = qmc.LatinHypercube(
            inputs, optimization="random-cd", rng=np.random.default_rng([0, repeat])
        )
        generator = np.random.default_rng([1, repeat])
        x = np.vstack([engine.random(runs), generator.random((TEST_POINTS, inputs))])
        y = simulator(x)
        y = y + noise * y.std() * generator.standard_normal(len(y))
        return Split(x[:runs], y[:runs], x[runs:], y[runs:])

    return split


def standard(problem: problems.Problem, runs: int) -> Case:
    return designed(lambda u: problem(qmc.scale(u, *problem.bounds.T)), problem.inputs, runs)


def formulas() -> dict[str, Case]:
    """Standard test functions, which were in view during tuning."""
    sizes = [("currin", 20), ("friedman", 50), ("otl_circuit", 60), ("borehole", 80)]
    sizes += [("robot_arm", 80), ("borehole", 200), ("borehole", 1000)]
    return {f"{name}-{runs}": standard(getattr(problems, name), runs) for name, runs in sizes}


def path(smoothness: float, ranges: list[float], seed: int) -> Simulator:
    """A sample path of a product Matérn process, from random Fourier features."""
    generator = np.random.default_rng(seed)
    frequencies = generator.standard_t(2 * smoothness, (3000, len(ranges))) / ranges
    phases = generator.uniform(0, 2 * np.pi, 3000)
    return lambda u: np.cos(u @ frequencies.T + phases).sum(1) / np.sqrt(1500)


def branin(u: np.ndarray) -> np.ndarray:
    a, b = 15 * u[:, 0] - 5, 15 * u[:, 1]
    valley = b - 5.1 * (a / (2 * np.pi)) ** 2 + 5 * a / np.pi - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * np.cos(a) + 10


def bumps(inputs: int, sharpness: float, seed: int) -> Simulator:
    """Four Gaussian bumps in the first `inputs` inputs."""
    generator = np.random.default_rng(seed)
    centres, heights = generator.random((4, inputs)), generator.uniform(-0.5, 1.5, 4)
    rates = sharpness * generator.exponential(size=(4, inputs))
    return lambda u: np.exp(-(rates * (u[:, None, :inputs] - centres) ** 2).sum(2)) @ heights


def park(u: np.ndarray) -> np.ndarray:
    a, b, c, d = u.T
    return (np.sqrt(a**2 + (b + c**2) * d) - a) / 2 + (a + 3 * d) * np.exp(1 + np.sin(c))


def sobol_g(u: np.ndarray) -> np.ndarray:
    importance = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
    return np.prod((np.abs(4 * u - 2) + importance) / (1 + importance), axis=1)


def curved(u: np.ndarray) -> np.ndarray:
    """Dette and Pepelyshev's function of eight inputs."""
    a, b, c = u.T[:3]
    logarithms = np.log1p(np.cumsum(u[:, 2:], axis=1))[:, 1:] @ np.arange(4, 9)
    bowls = 4 * (a - 2 + 8 * b - 8 * b**2) ** 2 + (3 - 4 * b) ** 2
    return bowls + 16 * np.sqrt(c + 1) * (2 * c - 1) ** 2 + logarithms


def epidemic(u: np.ndarray) -> np.ndarray:
    """The peak share infected in an SIR model, by Euler's method."""
    contact, recovery = 0.1 + 0.7 * u[:, 0], 0.1 + 0.2 * u[:, 1]
    susceptible, infected = 1 - 0.5 * u[:, 2], 0.001 + 0.01 * u[:, 3]
    peak = infected
    for _ in range(300):
        new = contact * susceptible * infected / 2
        susceptible, infected = susceptible - new, infected * (1 - recovery / 2) + new
        peak = np.maximum(peak, infected)
    return peak


def oscillator(u: np.ndarray) -> np.ndarray:
    """The displacement of a damped spring at a fixed time."""
    mass, stiffness, damping, start = 1 + u[:, 0], 4 + 8 * u[:, 1], u[:, 2], 0.5 + u[:, 3]
    return start * np.exp(-1.5 * damping / mass) * np.cos(3 * np.sqrt(stiffness / mass))


def beam(u: np.ndarray) -> np.ndarray:
    """The tip displacement of a cantilever."""
    width, depth, modulus = 1 + 3 * u[:, 0], 1 + 3 * u[:, 1], 2 + u[:, 2]
    loads = (300 + 400 * u[:, 3]) / width**2, (800 + 400 * u[:, 4]) / depth**2
    return np.hypot(*loads) / (modulus * width * depth)


def plume(u: np.ndarray) -> np.ndarray:
    """The concentration downstream of a spill."""
    mass, diffusion, distance, time = 7 + 6 * u[:, 0], 0.02 + 0.1 * u[:, 1], 3 * u[:, 2], u[:, 3]
    spread = 4 * diffusion * (10 + 50 * time)
    return mass / np.sqrt(np.pi * spread) * np.exp(-(distance**2) / spread)


def tuning() -> dict[str, Case]:
    """The problems on which the default model's priors were chosen."""
    slopes = np.array([1.5, 1.0, 0.7, 0.3])
    return {
        "branin": designed(branin, 2, 32),
        "branin-noisy": designed(branin, 2, 32, noise=0.1),
        "bumps-2": designed(bumps(2, 15, 0), 2, 32),
        "step-2": designed(lambda u: (u @ [1, 0.4] > 0.7) + np.sin(3 * u[:, 1]) / 2, 2, 32),
        "waves-2": designed(lambda u: np.sin(14 * u[:, 0]) * np.cos(4 * u[:, 1]), 2, 32),
        "path-1/2": designed(path(0.5, [2, 4], 1), 2, 32),
        "park": designed(park, 4, 40),
        "epidemic": designed(epidemic, 4, 40),
        "oscillator": designed(oscillator, 4, 40),
        "hinge": designed(lambda u: np.maximum(u @ slopes - 1.4, 0) * (1 + u[:, 3]), 4, 40),
        "path-3/2": designed(path(1.5, [0.7, 1, 2, 4], 2), 4, 40),
        "path-smooth": designed(path(1e6, [0.5, 0.7, 1, 2], 3), 4, 40),
        "sobol-g": designed(sobol_g, 8, 40),
        "curved": designed(curved, 8, 40),
        "inert-8": designed(lambda u: np.sin(5 * u[:, 0] * u[:, 1]) + u[:, 2] ** 2, 8, 40),
        "ridge-noisy": designed(lambda u: np.tanh(u[:, :4] @ slopes - 1.7), 8, 40, noise=0.03),
    }


def held_out() -> dict[str, Case]:
    """Problems that were first run after the priors were fixed."""
    return {
        "front": designed(lambda u: np.tanh(15 * (u[:, 0] - u[:, 1] ** 2 - 0.2)), 2, 32),
        "ripple": designed(lambda u: np.cos(12 * np.hypot(*(u - 0.3).T)) * (1 - u[:, 0]), 2, 32),
        "terraces": designed(lambda u: np.floor(4 * u[:, 0]) / 4 + u[:, 1] ** 2, 2, 32),
        "plume": designed(plume, 4, 80),
        "bumps-4": designed(bumps(4, 4, 5), 4, 80),
        "weakest-link": designed(lambda u: np.min(u * [1, 2, 2, 3] + 0.1, axis=1), 4, 80),
        "plume-noisy": designed(plume, 4, 40, noise=0.05),
        "path-5/2": designed(path(2.5, [0.6, 1, 1, 3], 6), 4, 40),
        "beam": designed(beam, 8, 40),
        "cosine-8": designed(lambda u: np.cos(1 + u @ np.linspace(1.6, 0.1, 8)), 8, 40),
        "inert-16": designed(lambda u: np.exp(u[:, 3] * u[:, 9]) - np.sqrt(u[:, 12]), 16, 80),
        "path-8": designed(path(1.5, [1, 1.5, 2, 3, 5, 8, 20, 50], 7), 8, 80),
    }
