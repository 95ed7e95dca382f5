"""Closed-form simulators for testing emulators."""

from math import pi

from jgp.problems.problem import Points, Problem, Values, special_functions, unit_cube


def _borehole(x: Points) -> Values:
    """Flow of water through a borehole, in m³/year (Morris, Mitchell and Ylvisaker 1993)."""
    r_w, r, T_u, H_u, T_l, H_l, L, K_w = x.T
    log_ratio = x.__array_namespace__().log(r / r_w)
    resistance = 1 + 2 * L * T_u / (log_ratio * r_w**2 * K_w) + T_u / T_l
    return 2 * pi * T_u * (H_u - H_l) / (log_ratio * resistance)


borehole = Problem(
    "borehole",
    _borehole,
    (
        (0.05, 0.15),  # radius of the borehole, m
        (100, 50_000),  # radius of influence, m
        (63_070, 115_600),  # transmissivity of the upper aquifer, m²/year
        (990, 1110),  # head of the upper aquifer, m
        (63.1, 116),  # transmissivity of the lower aquifer, m²/year
        (700, 820),  # head of the lower aquifer, m
        (1120, 1680),  # length of the borehole, m
        (9855, 12_045),  # hydraulic conductivity, m/year
    ),
)


def _currin(x: Points) -> Values:
    """Currin et al. (1991), equation 4.1, with its limit at t₂ = 0."""
    xp = x.__array_namespace__()
    t1, t2 = x.T
    # The inner `where` keeps the gradient finite on that edge.
    damping = xp.where(t2 == 0, 1, 1 - xp.exp(-1 / (2 * xp.where(t2 == 0, 1, t2))))
    numerator = 2300 * t1**3 + 1900 * t1**2 + 2092 * t1 + 60
    denominator = 100 * t1**3 + 500 * t1**2 + 4 * t1 + 20
    return damping * numerator / denominator


currin = Problem("currin", _currin, unit_cube(2))


def _currin_quadratic(x: Points) -> Values:
    """Currin et al. (1991), section 4.5."""
    t1, t2 = x.T
    return 4.90 + 21.15 * t1 - 2.17 * t2 - 15.88 * t1**2 - 1.38 * t2**2 - 5.26 * t1 * t2


currin_quadratic = Problem(
    "currin_quadratic",
    _currin_quadratic,
    unit_cube(2),
    integral=4.90 + (21.15 - 2.17) / 2 - (15.88 + 1.38) / 3 - 5.26 / 4,
)


def _wang_wu(x: Points) -> Values:
    """Wang and Wu's Example 2, before they scale it to [0, 1]."""
    xp = x.__array_namespace__()
    (t,) = x.T
    return 0.3 * xp.exp(-1.4 * t) * abs(xp.cos(10 * pi * t)) + 3 * t


wang_wu = Problem("wang_wu", _wang_wu, unit_cube(1))


def _otl_circuit(x: Points) -> Values:
    """Midpoint voltage of an output-transformerless circuit (Ben-Ari and Steinberg 2007)."""
    R_b1, R_b2, R_f, R_c1, R_c2, beta = x.T
    V_b1 = 12 * R_b2 / (R_b1 + R_b2)
    load = beta * (R_c2 + 9)
    return (
        (V_b1 + 0.74) * load / (load + R_f)
        + 11.35 * R_f / (load + R_f)
        + 0.74 * R_f * load / ((load + R_f) * R_c1)
    )


otl_circuit = Problem(
    "otl_circuit",
    _otl_circuit,
    # Five resistances in kΩ, then the current gain.
    ((50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)),
)


def _piston(x: Points) -> Values:
    """Cycle time of a piston, in seconds (Kenett and Zacks 1998)."""
    xp = x.__array_namespace__()
    M, S, V_0, k, P_0, T_a, T_0 = x.T
    A = P_0 * S + 19.62 * M - k * V_0 / S
    V = S / (2 * k) * (xp.sqrt(A**2 + 4 * k * P_0 * V_0 / T_0 * T_a) - A)
    return 2 * pi * xp.sqrt(M / (k + S**2 * P_0 * V_0 / T_0 * T_a / V**2))


piston = Problem(
    "piston",
    _piston,
    (
        (30, 60),  # mass, kg
        (0.005, 0.02),  # surface area, m²
        (0.002, 0.01),  # initial gas volume, m³
        (1000, 5000),  # spring coefficient, N/m
        (90_000, 110_000),  # atmospheric pressure, Pa
        (290, 296),  # ambient temperature, K
        (340, 360),  # gas temperature, K
    ),
)


def _wing_weight(x: Points) -> Values:
    """Weight of a light aircraft's wing, in pounds (Forrester, Sóbester and Keane 2008)."""
    S_w, W_fw, A, sweep, q, taper, t_c, N_z, W_dg, W_p = x.T
    cosine = x.__array_namespace__().cos(sweep * pi / 180)
    structure = 0.036 * S_w**0.758 * W_fw**0.0035 * (A / cosine**2) ** 0.6 * q**0.006
    return structure * taper**0.04 * (100 * t_c / cosine) ** -0.3 * (N_z * W_dg) ** 0.49 + S_w * W_p


wing_weight = Problem(
    "wing_weight",
    _wing_weight,
    (
        (150, 200),  # wing area, ft²
        (220, 300),  # fuel in the wing, lb
        (6, 10),  # aspect ratio
        (-10, 10),  # quarter-chord sweep, degrees
        (16, 45),  # dynamic pressure at cruise, lb/ft²
        (0.5, 1),  # taper ratio
        (0.08, 0.18),  # thickness to chord
        (2.5, 6),  # ultimate load factor
        (1700, 2500),  # design gross weight, lb
        (0.025, 0.08),  # paint, lb/ft²
    ),
)


def _ishigami(x: Points) -> Values:
    """Ishigami and Homma (1990), with a = 7 and b = 0.1."""
    sin = x.__array_namespace__().sin
    x1, x2, x3 = x.T
    return sin(x1) + 7 * sin(x2) ** 2 + 0.1 * x3**4 * sin(x1)


ishigami = Problem("ishigami", _ishigami, ((-pi, pi),) * 3, integral=3.5 * (2 * pi) ** 3)


def _robot_arm(x: Points) -> Values:
    """Reach of an arm of four segments (An and Owen 2001): four lengths, then four angles."""
    xp = x.__array_namespace__()
    lengths, directions = x[:, :4], xp.cumsum(x[:, 4:], axis=1)
    u = xp.sum(lengths * xp.cos(directions), axis=1)
    v = xp.sum(lengths * xp.sin(directions), axis=1)
    return xp.hypot(u, v)


robot_arm = Problem("robot_arm", _robot_arm, unit_cube(4) + ((0, 2 * pi),) * 4)


def _friedman(x: Points) -> Values:
    """Friedman (1991), without its inert inputs and its noise."""
    sin = x.__array_namespace__().sin
    x1, x2, x3, x4, x5 = x.T
    return 10 * sin(pi * x1 * x2) + 20 * (x3 - 0.5) ** 2 + 10 * x4 + 5 * x5


friedman = Problem("friedman", _friedman, unit_cube(5))


def _ptw_stand_in(x: Points) -> Values:
    """Scaled flow stress of a metal (Preston, Tonks and Wallace 2003).

    Chen, Loeppky and Welch (2017) print neither their eleven inputs nor the ranges, so this is
    a stand-in for their code. The box is jgp's own. It keeps y∞ < y₀ < s₀ < y₁ and y∞ < s∞ < s₀,
    and fixes the three constants that matter only in strong shocks.
    """
    xp = x.__array_namespace__()
    theta, p, s_0, s_inf, y_0, y_inf, kappa, log_gamma, T, strain, log_rate = x.T
    y_1, y_2, beta = 0.1, 0.575, 0.33
    z = log_gamma - log_rate
    softening = special_functions(x).erf(kappa * T * z)
    shock = s_0 * xp.exp(-beta * z)
    tau_s = xp.maximum(s_0 - (s_0 - s_inf) * softening, shock)
    tau_y = xp.maximum(y_0 - (y_0 - y_inf) * softening, xp.minimum(y_1 * xp.exp(-y_2 * z), shock))
    a = p * (tau_s - tau_y) / (s_0 - tau_y)
    hardening = xp.exp(-p * theta * strain / ((s_0 - tau_y) * xp.expm1(a)))
    return tau_s + (s_0 - tau_y) / p * xp.log1p(xp.expm1(-a) * hardening)


ptw_stand_in = Problem(
    "ptw_stand_in",
    _ptw_stand_in,
    (
        (0.01, 0.1),  # θ, initial hardening rate
        (1, 5),  # p, shape of the hardening law
        (0.012, 0.05),  # s₀, saturation stress when cold
        (0.003, 0.01),  # s∞, saturation stress when hot
        (0.003, 0.01),  # y₀, yield stress when cold
        (0.0005, 0.0025),  # y∞, yield stress when hot
        (0.05, 0.5),  # κ, dependence on temperature
        (-14, -9),  # ln γ, dependence on strain rate
        (0.1, 0.6),  # temperature over melting temperature
        (0.05, 0.8),  # plastic strain
        (-37, -21),  # ln of the scaled strain rate
    ),
)
