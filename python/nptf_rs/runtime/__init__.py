"""Threads, forks, launchers, and files that are written whole."""
