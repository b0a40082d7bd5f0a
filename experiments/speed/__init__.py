"""Speed and memory, against TensorLy in the same run."""
