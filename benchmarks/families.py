"""Test functions drawn from broad families, so that a new seed gives cases that nobody tuned on.

Each family takes a generator and the number of inputs that matter, and gives a function of the
unit cube.
"""

import numpy as np
from simulators import Case, Simulator, bumps, designed, path

# Runs and inputs. They are few, and shared with the other suites, since each must be compiled.
SMALL = (20, 2), (32, 2), (40, 4), (60, 6), (80, 4), (80, 8), (40, 8), (150, 4)
LARGE = (500, 4), (500, 8), (1000, 4)


def random_path(random: np.random.Generator, inputs: int) -> Simulator:
    ranges = 0.3 * inputs**0.75 * random.lognormal(0, 0.6, inputs)
    return path(random.choice([0.5, 1.5, 2.5, 1e6]), list(ranges), random.integers(2**32))


def skewed_path(random: np.random.Generator, inputs: int) -> Simulator:
    inner, rate = random_path(random, inputs), random.uniform(0.5, 1.5)
    return lambda u: np.exp(rate * inner(u))


def peaks(random: np.random.Generator, inputs: int) -> Simulator:
    return bumps(inputs, random.uniform(8, 30) / inputs, random.integers(2**32))


def network(random: np.random.Generator, inputs: int) -> Simulator:
    weights = random.normal(size=(inputs, 5)) * random.uniform(2, 5) / inputs**0.5
    biases, heights = random.normal(0, 0.5, 5), random.normal(size=5)
    return lambda u: np.tanh((u - 0.5) @ weights + biases) @ heights


def power_laws(random: np.random.Generator, inputs: int) -> Simulator:
    """A ratio of sums of products of powers, as formulas of engineering are."""
    powers = random.choice([-2, -1, -0.5, 0, 0, 0.5, 1, 2], (inputs, 4))
    lows = random.uniform(0.2, 2, inputs)

    def simulator(u: np.ndarray) -> np.ndarray:
        terms = np.exp(np.log((u + lows) / (0.5 + lows)) @ powers)
        return (terms[:, 0] + terms[:, 1]) / (1 + terms[:, 2] + terms[:, 3])

    return simulator


def waves(random: np.random.Generator, inputs: int) -> Simulator:
    rates, phases = random.normal(0, 8 / inputs, (inputs, 2)), random.uniform(0, 6.3, 2)
    decay = random.normal(0, 1 / inputs**0.5, inputs)
    return lambda u: np.cos(u @ rates + phases).sum(1) * np.exp(u @ decay)


def additive(random: np.random.Generator, inputs: int) -> Simulator:
    """A curve in each input, and one interaction."""
    sizes, rates = random.lognormal(0, 1, inputs), random.uniform(1, 7, inputs)
    phases, joint = random.uniform(0, 6.3, inputs), random.normal(0, 2)
    return lambda u: np.sin(u * rates + phases) @ sizes + joint * u[:, 0] * u[:, -1]


def regimes(random: np.random.Generator, inputs: int) -> Simulator:
    """The greatest of three bowls, which meet in kinks, or in jumps."""
    slopes, bends = random.normal(size=(2, inputs, 3))
    steps = random.normal(0, 0.3, 3) * random.integers(2)

    def simulator(u: np.ndarray) -> np.ndarray:
        each = (u - 0.5) @ slopes + (u - 0.5) ** 2 @ bends
        return each.max(1) + steps[each.argmax(1)]

    return simulator


FAMILIES = random_path, skewed_path, peaks, network, power_laws, waves, additive, regimes


def fresh(seed: int) -> dict[str, Case]:
    """Each small size three times and each large one once. A third of them are noisy."""
    random, cases = np.random.default_rng([2, seed]), {}
    families = np.concatenate([random.permutation(len(FAMILIES)) for _ in range(4)])
    for index, (runs, inputs) in enumerate([*SMALL * 3, *LARGE]):
        family = FAMILIES[families[index]]
        active = random.permutation(inputs)[: random.integers(max(2, inputs // 2), inputs + 1)]
        inner = family(random, len(active))
        noise = random.choice([0.02, 0.1, 0.3]) * (index % 3 == 0)
        name = f"{seed}.{index + 1} {family.__name__.replace('_', '-')}{'-noisy' * bool(noise)}"
        cases[name] = designed(lambda u, f=inner, own=active: f(u[:, own]), inputs, runs, noise)
    return cases
