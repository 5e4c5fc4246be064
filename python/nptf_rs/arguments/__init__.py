"""Checking numbers, units and names, and wording the messages about them."""
