"""The "torch" backend: every member has its own steps and status, and all of them stay on the device."""
