"""What JAX and the machine need: tracing, compiling and memory."""
