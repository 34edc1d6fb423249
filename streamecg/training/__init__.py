"""Fitting and scoring models on annotated records."""
