"""The MQTT source and sink, and their connection, payloads, spool and retained state."""
