"""Delineators: each marks P, QRS and T in one beat window."""
