"""What the classes of `dropin` do in place of nbodykit's own steps."""
