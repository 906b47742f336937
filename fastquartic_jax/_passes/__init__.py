"""The passes over a dense A. Each has one definition in plain JAX, and native code for a CPU."""
