"""Samples in, events out: the analyzer and its stages. No I/O and no clock."""
