"""A report on the device at hand, within a deadline. See docs/devices.md."""
