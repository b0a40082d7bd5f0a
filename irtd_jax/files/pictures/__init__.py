"""Pictures and stacks of them, in their own levels."""
