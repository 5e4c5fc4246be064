"""The exact fit: a chain over single sources and θ, and the Bayes factors that it gives."""
