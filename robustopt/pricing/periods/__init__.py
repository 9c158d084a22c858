"""Prices over several periods, by backward induction of a one-period estimator."""
