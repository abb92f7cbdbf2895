"""What saved models, checkpoints and counts share: format versions, archives, identity."""
