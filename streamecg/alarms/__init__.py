"""Signal quality, rhythm, vitals and the alarms that follow from them."""
