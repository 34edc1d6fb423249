"""Real-time ECG delineation and alarms."""
