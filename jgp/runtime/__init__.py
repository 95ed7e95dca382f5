"""What every layer needs from JAX: precision, batching, loops, checks and errors."""
