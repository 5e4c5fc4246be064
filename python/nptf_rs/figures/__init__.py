"""Plots of a posterior and its checks. Importing any of these modules loads Matplotlib."""
