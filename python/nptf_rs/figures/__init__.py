"""Plots of a posterior and its checks."""
