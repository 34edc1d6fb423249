"""What serial and BLE sources share: the link, the timing of what arrives, and reconnection."""
