from itertools import permutations

import numpy as np
import pytest
from scipy import stats

from robustopt.ambiguity.distance import line_distance, matching_distance


def by_enumeration(first, second, p, norm):
    partners = np.array(list(permutations(range(len(first)))))
    moves = np.linalg.norm(first - second[partners], ord=norm, axis=2)
    return np.linalg.norm(moves, ord=p, axis=1).min() / len(first) ** (1 / p)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
@pytest.mark.parametrize("p", [1, 1.5, 3, np.inf])
def test_matching_is_the_best_permutation(p, norm):
    for first, second in np.random.default_rng(0).normal(size=(5, 2, 6, 3)).round(1):
        expected = by_enumeration(first, second, p, norm)
        assert matching_distance(first, second, p, norm) == pytest.approx(expected)
        assert matching_distance(first, first[::-1], p, norm) == 0


@pytest.mark.parametrize("p", [1, 1.5, 3, np.inf])
def test_sorting_is_the_best_permutation(p):
    rng = np.random.default_rng(1)
    for _ in range(20):
        points = np.sort(rng.normal(size=5).round(1))
        counts = rng.multinomial(6, [0.2] * 5, size=2)
        first, second = (np.repeat(points, count)[:, None] for count in counts)
        expected = by_enumeration(first, second, p, 2)
        assert line_distance(points, *counts / 6, p) == pytest.approx(expected)


def test_unequal_probabilities_agree_with_scipy():
    rng = np.random.default_rng(2)
    points, (first, second) = np.sort(rng.normal(size=50)), rng.dirichlet(np.ones(50), 2)
    expected = stats.wasserstein_distance(points, points, first, second)
    assert line_distance(points, first, second, 1) == pytest.approx(expected)
    assert line_distance(points, first, second, 1 + 1e-9) == pytest.approx(expected)
