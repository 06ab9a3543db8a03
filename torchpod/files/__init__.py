"""Readers of meshes, snapshots and matrices."""
