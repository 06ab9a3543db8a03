"""What every backend's derivatives need: moving times, and one operation for `torch.func`."""
