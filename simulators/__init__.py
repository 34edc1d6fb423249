"""Stand-ins for hardware: `python -m simulators --help`. They share no code with the parsers."""
