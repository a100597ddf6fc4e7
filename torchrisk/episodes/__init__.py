"""What environments and rollouts exchange. `torchrisk.rollout` exports the public names."""
