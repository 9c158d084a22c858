"""Sets of distributions, and the worst case over each."""

from robustopt.ambiguity.sets import AmbiguitySet, Gelbrich, Moments, Unrestricted, Wasserstein

__all__ = ["AmbiguitySet", "Gelbrich", "Moments", "Unrestricted", "Wasserstein"]
