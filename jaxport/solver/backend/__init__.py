"""The device and the compiler."""
