"""Losses, the training loop and saved models."""
