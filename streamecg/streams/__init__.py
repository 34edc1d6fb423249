"""What sources, sinks and the pipeline share: their interfaces, messages and the journal."""
