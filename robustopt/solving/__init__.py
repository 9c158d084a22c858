"""The only package that calls a solver: choice, refinement and certificates."""
