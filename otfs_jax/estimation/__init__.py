"""Channel and noise estimators, and synchronisation."""
