"""Mesh files and the fields on them, one format a file."""

from torchpod.files.meshes.formats import read_mesh as read_mesh
