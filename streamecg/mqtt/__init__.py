"""What the MQTT source and sink are made of: connection, payloads, spool and retained state."""
