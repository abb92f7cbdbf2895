"""`python -m otfs_jax` is the `otfs-jax` command."""

from otfs_jax.cli.main import main

if __name__ == "__main__":
    main()
