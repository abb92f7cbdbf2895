"""The whole receiver: pilot, channel estimator and detector as one module."""
