"""The small and the direct models of a one-period price. All work on a scaled ``Program``."""
