"""What `torchpod solve` writes: readings at probes, fields over time and animations."""
