"""The `otfs-jax` command. Each command imports JAX only once it runs."""
