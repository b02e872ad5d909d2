import control
import numpy as np
import pytest
from scipy import linalg

from analysis.nugap import nu_gap

s, z = control.tf("s"), control.tf([1, 0], [1], dt=0.02)

# Vinnicombe's book as quoted in DescriptorSystems.jl; MATLAB's gapmetric page; Åström and Murray.
PUBLISHED = [
    (1 / (s - 0.001), 1 / (s + 0.001), 0.002000),
    ((s + 2) / (s**2 + 5 * s + 10), (s + 1) / (s**2 + 3 * s + 10), 0.139048),
    (100 / (2 * s + 1), 100 / (s + 1) ** 2, 0.898769),
    (1 / s**2, 1 / s, 0.707107),
    (1 / z, 0.5 / z**2, 0.948683),
    (0.5 / (s + 1), 0.5 / (s - 1), 1.0),
]


@pytest.mark.parametrize(("first", "second", "expected"), PUBLISHED)
def test_published_values_in_either_order_and_form(first, second, expected):
    assert nu_gap(first, second) == pytest.approx(expected, abs=1e-6)
    assert nu_gap(control.ss(second), control.ss(first)) == pytest.approx(expected, abs=1e-6)
    assert nu_gap(first, first) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("first", "second", "expected"), [p for p in PUBLISHED if p[0].isctime()])
def test_the_bilinear_transform_keeps_the_gap(first, second, expected):
    sampled = (control.c2d(system, 0.02, "tustin") for system in (first, second))
    assert nu_gap(*sampled) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (control.tf(1, 1), control.tf(3, 1), 2 / np.sqrt(20)),
        (0 * s, 1e-6 / (s**2 + 1e-6 * s + 1), 1 / np.sqrt(2)),
        (0 * s, 1 / s, 1),
        (s, 2 * s, 1 / 3),
        (1e9 / s, 2e9 / s, 1 / 3),
        ((s - 1) / ((s - 1) * (s + 2)), 1 / (s + 2), 0),
        (s / (s * (s + 2)), 1 / (s + 2), 0),
        (0.5 / z**40, 0.5 / z, 0.8),
        (0.1 / (z - 0.5), 0.1 / (z - 1.5), 1),
    ],
)
def test_closed_forms(first, second, expected):
    assert nu_gap(first, second) == pytest.approx(expected, abs=1e-6)


def test_the_winding_condition_agrees_with_coprime_factors_on_random_unstable_systems():
    rng, omega = np.random.default_rng(0), np.r_[0, np.geomspace(1e-3, 1e4, 20000)]

    def graph(a, b, c):
        feedback = -b.T @ linalg.solve_continuous_are(a, b, c.T @ c, 1)
        return control.ss(a + b @ feedback, b, np.vstack([c, feedback]), [[0], [1]])

    verdicts = set()
    for _ in range(25):
        first = [rng.normal(size=shape) for shape in ((3, 3), (3, 1), (1, 3))]
        second = [matrix + 0.3 * rng.normal(size=matrix.shape) for matrix in first]
        g1, g2 = graph(*first), graph(*second)
        product = control.ss(-g2.A.T, -g2.C.T, g2.B.T, g2.D.T) * g1
        winds = np.sum(product.zeros().real > 0) != 3
        expected = 1 if winds else np.sqrt(1 - np.abs(control.tf(product)(1j * omega)).min() ** 2)
        found = nu_gap(control.ss(*first, 0), control.ss(*second, 0))
        assert found == pytest.approx(expected, abs=1e-4)
        verdicts.add(bool(winds))
    assert verdicts == {True, False}


def test_systems_that_cannot_be_compared_are_refused():
    with pytest.raises(ValueError, match="one time base"):
        nu_gap(1 / s, 1 / z)
    with pytest.raises(ValueError, match="one axis at a time"):
        nu_gap(control.rss(2, 2, 2), 1 / s)
