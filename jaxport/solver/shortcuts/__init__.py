"""What only saves time: each can be switched off."""
