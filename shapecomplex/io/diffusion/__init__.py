"""From tensors, or FA with V1, and the masks of regions to voxels of white matter."""
