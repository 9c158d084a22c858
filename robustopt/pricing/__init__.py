"""Superhedging prices: markets, estimators, and the models that solve them."""
